#!/bin/bash
# What scans inspect follows a guest's reads, and not the size of its RAM: a page cache that is
# scattered through 64 times as much is found, and followed, without reading that RAM even once.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 5120 cache_size=8M
for piece in 512 128; do
	start_guest looper -pages 4096 -other $((63 * 4096)) -piece $piece "$mnt/disk" 1
	tell looper request 16
	tell_in_steps looper loop 5120 $((2 * 5120)) 32
	measure_in_steps looper loop 5120 5120 32
	searched=$(guest_status looper .searched_bytes)
	echo "pieces of $piece: $(tenths "$storage_reads") storage reads for 100 misses," \
		"$((searched / MiB)) MiB searched"
	assert_eq "$(guest_status looper .ram_bytes)" $((1024 * MiB)) RAM
	assert_le "$storage_reads" 100 "storage reads for 1000 misses"
	assert_le "$searched" $((512 * MiB)) "bytes searched"
	assert_ge "$(guest_status looper .rescue_cpu_us)" 1 "microseconds of rescuing"
	kill_guest looper
	ctl drop
done
