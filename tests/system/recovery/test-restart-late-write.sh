#!/bin/bash
# A worker is killed while storage has its write X, which storage then lets later writes overtake.
# If the next worker started now, it would repeat X and answer it, the guest would write Y to the
# same block, and the first X would land on top. Y must remain.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/network.sh
. "$root/tests/lib/network.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

network_filesystem "$images" 100
letters o $((64 * KiB)) >"$server/disk"
start_mount
ctl index "$mnt/disk"
start_client guest "$mnt/disk"
request guest lock

# The client sends Y as soon as X is answered.
begin_stall disk
send_request guest "write 4096 4096 X"
send_request guest "write 4096 4096 Y"
wait_until 30 holds_at_least 0 1
pass_new_requests

find_worker
killed=$worker
kill -KILL "$killed"
# Nothing may happen now, so there is nothing to wait for. A worker that can be reaped is gone within
# milliseconds, and then Y gets all the time that it needs to overtake X.
reaped_early=no
if await_exit 2 "$killed"; then
	reaped_early=yes
	wait_until 30 grep -q Y "$server/disk"
fi
end_stall

assert_answer guest 1 "writing X"
assert_answer guest 1 "writing Y"
assert_eq "$(slice "$server/disk" 4096 4096 | tr -s XYo)" Y "the block on storage"
request guest "read 4096 4096" "4096 YY"
assert_eq $reaped_early no "the worker was reaped with its write in flight"
assert_eq "$(status .supervisor.restarts)" 1 "restarts"

# A Y that is sent before X has been answered must not overtake X's repetition either. With an open of
# its own, which the new worker takes up sooner or later than the other, it could.
start_client second "$mnt/disk"
for round in 1 2 3 4 5 6; do
	begin_stall disk
	request guest "submit $((round * 8192)) 4096 X"
	wait_until 30 holds_at_least 0 1
	pass_new_requests
	find_worker
	kill -KILL "$worker"
	request second "submit $((round * 8192)) 4096 Y"
	end_stall
	request guest reap 4096
	request second reap 4096
	assert_eq "$(slice "$server/disk" $((round * 8192)) 4096 | tr -s XYo)" Y "the block of round $round"
done
stop_client second
stop_client guest
ctl verify "$mnt"
