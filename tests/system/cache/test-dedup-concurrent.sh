#!/bin/bash
# Clones that are read at the same time cost one read of each block.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/data" 16
for clone in {1..6}; do
	add_image "$work/data" "$clone"
done
start_mount cache_size=64M
ctl index "$mnt"

read_together() { # SIZE...: one reader for each, with requests of that size
	local clone=0 size pid pids=()
	for size; do
		clone=$((clone + 1))
		dd if="$mnt/$clone" of="$work/read.$clone" bs="$size" status=none &
		pids+=($!)
		track $!
	done
	for pid in "${pids[@]}"; do
		wait "$pid"
	done
}

for sizes in "1M 1M 1M 1M 1M 1M" "1M 256K 100K 64K 64K 100000"; do
	ctl drop
	# shellcheck disable=SC2086
	assert_device_reads $((16 * MiB)) $((16 * MiB)) "requests of $sizes" read_together $sizes
	assert_eq "$(status .cache.blocks)" 4096 "cached blocks"
	for clone in {1..6}; do
		cmp "$work/read.$clone" "$work/data"
	done
done
