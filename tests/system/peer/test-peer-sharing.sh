#!/bin/bash
# Of three hosts, only the first reads an image from storage. Peers never read it for each other,
# and their summaries forget what has left.
# concurrent
# both engines
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

size=$((8 * MiB))
start_with_first_warm 3 8
wait_obtainable 3 disk

read_on_both() {
	read_image 2 disk 1M &
	track $!
	read_image 3 disk 60K
	wait $!
}
assert_device_reads 0 0 "the second and third hosts" read_on_both
assert_eq "$(on 2 status .read_bytes.peer)" $size "the second host's bytes from peers"
assert_eq "$(on 3 status .read_bytes.peer)" $size "the third host's bytes from peers"
"$bin/vmcachectl" -m "$work/host2/mnt" peers | grep -E '^up .* 127\.0\.1\.1:7000$'
"$bin/vmcachectl" peers --json --socket "$work/host2/socket" | jq -e '.peers | length == 3'

# A frozen peerd keeps its summary as it was, so the question comes for blocks that have gone.
on 2 ctl drop >/dev/null
on 3 ctl drop >/dev/null
kill -STOP "${peerd_of[1]}"
on 1 ctl drop >/dev/null
asked=$(peer_row 2 1 .asked_blocks)
before=$(device_read_bytes)
obtainable 2 disk >"$work/count" &
track $!
wait_until 30 peer_row 2 1 ".asked_blocks > $asked" >/dev/null
kill -CONT "${peerd_of[1]}"
wait $!
assert_eq "$(<"$work/count")" 0 "blocks that nobody holds"
assert_eq "$(device_read_bytes)" "$before" "bytes that peers read from the device"

asks_nobody() {
	local sum='[.peers[].asked_blocks] | add' before
	before=$(report 2 "$sum")
	obtainable 2 disk >/dev/null
	report_is 2 "($sum) == $before"
}
wait_until 30 asks_nobody
