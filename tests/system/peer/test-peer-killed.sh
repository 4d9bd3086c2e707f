#!/bin/bash
# A peer that is killed with a question open costs no byte, and is used again once it is back. So
# is the host's own peerd.
# concurrent
# both engines
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

start_with_first_warm 2 4

for victim in 1 2; do
	assert_device_reads 0 0 "the first half" begin_read
	asked=$(peer_row 2 1 .asked_blocks)
	kill -STOP "${peerd_of[1]}"
	assert_device_reads $((2 * MiB)) $((2 * MiB)) "with peerd $victim killed" finish_read &
	reader=$!
	track $reader
	exec {reading}<&-
	reading=
	wait_until 30 peer_row 2 1 ".asked_blocks > $asked" >/dev/null
	crash_peerd $victim
	wait $reader
	start_peerd $victim
	kill -CONT "${peerd_of[1]}"
	wait_attached 2
	wait_connected 2
	assert_served_by_peers 2 disk "after peerd $victim's restart"
done

begin_read
on 1 crash_mount
assert_device_reads $((2 * MiB)) $((2 * MiB)) "with the peer's mount killed" finish_read
mount_host 1
on 2 ctl drop >/dev/null
read_image 1 disk
assert_served_by_peers 2 disk "after the mount's restart"
