#!/bin/bash
# A peer that answers in time, but slower than both the storage and peer_latency, is soon left
# alone. It is asked if peer_latency allows, and again once it is fast.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

start_with_first_warm 2 2
"$tools/relay" 127.0.1.1 7001 $port 60 &
relay=$!
track $relay
peers=(127.0.1.1:7001)
reload 2
wait_until 30 report_is 2 '.peers | length == 1 and .[0].state == "up"'
wait_obtainable 2 disk

kill -USR1 $relay
assert_served_by_peers 2 disk "a delay within peer_latency"

begin_read
peer_latency=20ms reload 2
asked=$(peer_row 2 1 .asked_blocks)
dd bs=4K count=128 status=none <&"$reading" >>"$work/got"
sees 2 1 slow || fail "the delayed peer is not slow"
assert_le "$(peer_row 2 1 ".asked_blocks - $asked")" 64 "blocks asked of it until then"
asked=$(peer_row 2 1 .asked_blocks)
assert_device_reads $((512 * KiB)) $((512 * KiB)) "while it is slow" finish_read
assert_eq "$(peer_row 2 1 .asked_blocks)" "$asked" "blocks asked of a slow peer"

kill -USR2 $relay
wait_until 30 sees 2 1 up
reload 2
assert_served_by_peers 2 disk "without the delay"
