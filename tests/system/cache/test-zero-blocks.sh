#!/bin/bash
# Known zero blocks take no room in the cache and no reads from storage.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
truncate -s 16M "$work/zeros"
dd if="$work/zeros" of="$images/allocated" bs=1M oflag=direct conv=fsync status=none
start_mount
assert_device_reads $((16 * MiB)) $((16 * MiB)) "indexing zeros" ctl index "$mnt/allocated"
dd if="$work/zeros" of="$mnt/written" bs=1M status=none
remount

for name in allocated written; do
	assert_device_reads 0 0 "$name zeros" assert_same "$mnt/$name" "$work/zeros"
done
assert_eq "$(status .read_bytes.zero)" $((32 * MiB)) "bytes known to be zero"
truncate -s 16M "$images/sparse"
assert_same "$mnt/sparse" "$work/zeros"
assert_eq "$(status .cache.blocks)" 0 "cached blocks"
