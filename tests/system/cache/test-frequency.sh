#!/bin/bash
# A loop larger than the cache still hits, where recency alone would miss every time, and blocks
# that are read more often displace it.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/loop" 20
random_file "$work/hot" 4
add_image "$work/loop" loop
add_image "$work/hot" hot
start_mount cache_size=16M
ctl index "$mnt"
ctl drop
read_times() { # COUNT NAME
	for ((i = 0; i < $1; i++)); do
		assert_same "$mnt/$2" "$work/$2"
	done
}

read_times 2 loop
assert_device_reads $((3 * 4 * MiB)) $((3 * 7 * MiB)) "three turns of the loop" read_times 3 loop
read_times 12 hot
assert_device_reads 0 $((MiB / 2)) "a hot image" read_times 1 hot
