#!/bin/bash
# A read overtakes a frozen peerd or mount, whichever host it is on, and uses it again after it
# thaws. tests/bench/peers.sh measures the delay.
# concurrent
# both engines
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

start_with_first_warm 2 4

on 1 find_worker
for victim in "${peerd_of[1]}" "$worker" "${peerd_of[2]}"; do
	begin_read
	peer_latency=5ms reload 1
	peer_latency=5ms reload 2
	late=$(peer_row 2 1 .late)
	freeze "$victim"
	assert_device_reads $((2 * MiB)) $((2 * MiB)) "while it is frozen" finish_read
	if [ "$victim" = "${peerd_of[1]}" ]; then
		wait_until 30 peer_row 2 1 ".late > $late" >/dev/null
		assert_le "$(peer_row 2 1 ".late - $late")" 4 "answers that were waited for, of 32"
	fi
	kill -CONT "$victim"
	reload 1
	reload 2
	wait_until 30 sees 2 1 up
	assert_served_by_peers 2 disk "after the thaw"
done
