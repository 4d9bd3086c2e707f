#!/bin/bash
# A loop a quarter larger than the guest hardly touches storage, with a cache of half the guest.
# shellcheck source=tests/system/guest.sh
. "$(dirname "$0")/guest.sh"

mount_seeded_disk 5120 cache_size=8M,scan_cpu=25
for kind in -lru -two-lists; do
	start_guest looper $kind "$mnt/disk" 1
	tell looper loop 5120 $((2 * 5120))
	# This guest replaces all of its RAM several times a second, and does not wait for a scan
	# that a busy machine has put off. A fault in the rules would spoil every attempt.
	for _ in {1..4}; do
		measure looper loop 5120 $((3 * 5120))
		echo "$kind: $(tenths "$storage_reads") storage reads for 100 misses"
		[ "$storage_reads" -gt 150 ] || break
	done
	assert_eq "$misses" $((3 * 5120)) "the guest's misses"
	assert_le "$storage_reads" 150 "storage reads for 1000 misses"
	assert_ge "$(guest_status looper .rescues_made)" 5120 "rescues"
	age=$(guest_status looper .eviction_age_bytes)
	assert_ge "$age" $((12 * MiB)) "eviction age"
	assert_le "$age" $((18 * MiB)) "eviction age"
	kill_guest looper
	ctl drop
done
