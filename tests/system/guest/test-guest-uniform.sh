#!/bin/bash
# Random reads over twice the guest's size beat the 75 in 100 that a blind cache of half the guest
# can reach at best.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 8192 cache_size=8M
start_guest reader "$mnt/disk" 1
tell_in_steps reader uniform 8192 36000 100
measure_in_steps reader uniform 8192 30000 100
echo "$(tenths "$storage_reads") storage reads for 100 misses"
assert_le "$storage_reads" 700 "storage reads for 1000 misses"
