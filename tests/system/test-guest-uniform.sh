#!/bin/bash
# Random reads over twice the guest's size beat the 75 in 100 that a blind cache of half the guest
# can reach at best.
# shellcheck source=tests/system/guest.sh
. "$(dirname "$0")/guest.sh"

mount_seeded_disk 8192 cache_size=8M,scan_cpu=25
start_guest reader "$mnt/disk" 1
tell reader uniform 8192 36000
measure reader uniform 8192 30000
echo "$(tenths "$storage_reads") storage reads for 100 misses"
assert_le "$storage_reads" 700 "storage reads for 1000 misses"
