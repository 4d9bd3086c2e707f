#!/bin/bash
# A loop a quarter larger than the guest hardly touches storage, with a cache of half the guest.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 5120 cache_size=8M
for kind in -lru -two-lists; do
	start_guest looper $kind "$mnt/disk" 1
	tell looper request 16
	tell_in_steps looper loop 5120 $((2 * 5120)) 32
	measure_in_steps looper loop 5120 $((3 * 5120)) 32
	echo "$kind: $(tenths "$storage_reads") storage reads for 100 misses"
	assert_eq "$misses" $((3 * 5120)) "the guest's misses"
	assert_le "$storage_reads" 150 "storage reads for 1000 misses"
	assert_ge "$(guest_status looper .rescues_made)" 5120 "rescues"
	age=$(guest_status looper .eviction_age_bytes)
	assert_ge "$age" $((12 * MiB)) "eviction age"
	assert_le "$age" $((18 * MiB)) "eviction age"
	kill_guest looper
	ctl drop
done
