#!/bin/bash
# SIGTERM, to either process and however often, leaves open images working, also through a crash.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

is_unmounted() {
	! is_mounted
}

start_mount
supervisor=${daemon_of[$mnt]}
exec 3>"$mnt/disk"
find_worker
kill -TERM "$worker"
wait_until 5 is_unmounted
kill -TERM "$supervisor"
echo before >&3
kill -TERM "$supervisor"
kill -KILL "$worker"
echo after >&3
exec 3>&-
unset 'daemon_of[$mnt]'
wait "$supervisor" || fail "exit status $?"
assert_eq "$(<"$images/disk")" $'before\nafter' "the image"
