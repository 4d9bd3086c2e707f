#!/bin/bash
# No worker starts while a write of the last one can still land. Lock requests and vmcachectl wait
# through a restart, and an upgrade is refused while storage is stalled.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

counted_images 32M
random_file "$images/disk" 1
random_file "$work/new" 1
start_mount

exec 3<"$mnt/disk"
flock 3
flock "$mnt/disk" touch "$work/locked" 3<&- &
waiter=$!
track $waiter
wait_until 5 grep -q request_wait_answer /proc/$waiter/wchan
kill_worker
upgrade_worker
[ ! -e "$work/locked" ] || fail "two had the lock"
exec 3<&-
wait $waiter
wait_until 10 status_is '.images[0].opens == 0'

ctl warm --rate 1M "$mnt/disk" &
asker=$!
track $asker
wait_until 10 status_is '.images[0].opens == 1'
kill_worker
wait $asker || fail "a command failed with its worker"

is_writing() {
	grep -qs '^State:.D' "/proc/$worker/task/"*/status
}
find_worker
# This shell must not have the image open: each of its children would wait to close it.
mkfifo "$work/pipe"
put "$mnt/disk" 0 <"$work/pipe" &
writer=$!
track $writer
exec 3>"$work/pipe"
wait_until 10 status_is '.images[0].opens == 1'
fsfreeze -f "$images"
trap 'result=$?; set +e; fsfreeze -u "$images" 2>/dev/null; (exit $result); cleanup' EXIT
cat "$work/new" >&3
exec 3>&-
wait_until 10 is_writing
sanitized || assert_fails "is the storage stalled.*old program goes on" ctl upgrade
assert_eq "$(status .pid)" "$worker" "the worker after a refused upgrade"

old=$worker
kill -KILL "$worker"
ctl get pool >"$work/answer" &
asker=$!
track $asker
sleep 0.5
find_worker
assert_eq "$worker" "$old" "the only worker, while its write is stuck"
fsfreeze -u "$images"
wait $writer
wait $asker
assert_eq "$(<"$work/answer")" default "the answer that waited"
assert_same "$mnt/disk" "$work/new"
