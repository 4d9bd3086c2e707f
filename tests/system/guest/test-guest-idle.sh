#!/bin/bash
# One last scan follows a guest's last read, and none is made while it stays idle.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 2048 cache_size=4M
start_holder holder 0 1024
wait_until 10 scans_have_stopped holder
scans=$(guest_status holder .scans)
sleep 1.5
assert_eq "$(guest_status holder .scans)" "$scans" "scans of an idle guest"

# Far too little to earn a scan by its amount.
held=$(guest_status holder .held_bytes)
tell holder read 1024 8
wait_until 30 guest_is holder ".held_bytes >= $held + 8 * $BLOCK"
assert_le "$(guest_status holder .scans)" $((scans + 2)) "scans after one more read"
