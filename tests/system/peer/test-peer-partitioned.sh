#!/bin/bash
# A peer whose packets vanish in mid-read is overtaken, given up, and used again when they pass.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

start_with_first_warm 2 4
assert_device_reads 0 0 "the first half" begin_read
peer_latency=5ms reload 2
ip route add blackhole 127.0.1.1/32 table local
assert_device_reads $((2 * MiB)) $((2 * MiB)) "while it is cut off" finish_read
wait_until 30 sees 2 1 down
assert_eq "$(log_lines 2 'peer 127.0.1.1:7000 is down: it has fallen silent')" 1 "log lines"
assert_eq "$(report 2 .summaries.peer_bytes)" 0 "memory for the lost peer's summary"

ip route del blackhole 127.0.1.1/32 table local
reload 2
assert_served_by_peers 2 disk "after the partition"
