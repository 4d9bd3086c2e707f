#!/bin/bash
# The mount takes the best engine that it is allowed, and says which. The last resort, with neither
# io_uring nor Linux AIO, still moves the right bytes through a kill and an upgrade.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

# start_mount checks the engine that the status names.
mount_with() { # ENGINE VERDICT
	local finding
	TEST_ENGINE=$1 start_mount cache_size=4M
	# Its exit status is about the whole host.
	finding=$({ ctl doctor --json || true; } |
		gojq -r '.findings[] | select(.check == "engine") | "\(.verdict): \(.detail)"')
	[[ $finding == "$2: "*"$1"* ]] || fail "doctor on the engine $1: got '$finding', expected a $2"
}

mount_with io_uring ok
stop_mount
mount_with aio note
stop_mount
mount_with threads warning

truncate -s 8M "$images/disk"
start_load "$mnt/disk" 8
wait_until 60 status_is ".write_bytes >= 8 * $MiB"
kill_worker
upgrade_worker
stop_load
assert_eq "$(status .engine)" threads "the engine of the third worker"
assert_ge "$(status .read_bytes.storage)" 1 "bytes read from storage"
assert_same "$mnt/disk" "$images/disk"
ctl verify "$mnt"
