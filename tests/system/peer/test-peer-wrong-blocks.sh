#!/bin/bash
# A peer that starts to send wrong blocks in mid-read is counted and shunned, but not for ever.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

counted_images
new_image disk 4
cluster 2
start_peerd 1
start_peerd 2
"$tools/peer_holder" "$work/host1/socket" file "$work/disk" &
holder=$!
track $holder
mount_host 2
learn_digests 2
wait_attached 2
assert_served_by_peers 2 disk "while it is honest"

begin_read
kill -USR1 $holder
assert_device_reads $((2 * MiB)) $((2 * MiB)) "while it lies" finish_read
sees 2 1 shunned || fail "the peer is not shunned"
wrong=$(on 2 status .peer.wrong_blocks)
assert_ge "$wrong" 1 "wrong blocks"
assert_le "$wrong" 128 "wrong blocks, of the 512 that it could have been asked for"
assert_ge "$(peer_row 2 1 .wrong)" 1 "wrong answers"
assert_eq "$(log_lines 2 'peer 127.0.1.1:7000 sent a wrong block')" 1 "log lines"

kill -USR2 $holder
wait_until 30 sees 2 1 up
assert_served_by_peers 2 disk "once it is honest again"

# Single blocks come by another way, and are hashed by other code.
begin_read
kill -USR1 $holder
assert_device_reads $((2 * MiB)) $((2 * MiB)) "while it lies about single blocks" finish_read 4K
sees 2 1 shunned || fail "the peer is not shunned again"
assert_ge "$(on 2 status .peer.wrong_blocks)" $((wrong + 1)) "wrong blocks"
