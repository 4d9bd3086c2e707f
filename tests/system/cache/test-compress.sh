#!/bin/bash
# A full cache compresses, serves the right bytes from that, and does not with compress=off.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
fio --name=write --filename="$work/disk" --size=24m --bs=1m --rw=write --refill_buffers \
	--buffer_compress_percentage=65 --buffer_compress_chunk=4k --output=/dev/null
add_image "$work/disk" disk

# Blocks that come faster than they are compressed are refused, and get in at the next read.
holds_all() {
	assert_same "$mnt/disk" "$work/disk"
	status_is ".cache.data_bytes == 24 * $MiB"
}

start_mount cache_size=16M,compress=off
! holds_all || fail "24 MiB fit in 16 without compression"
assert_eq "$(status .cache.compressed_blocks)" 0 "compressed blocks"

ctl set compress=auto
wait_until 60 holds_all
assert_le "$(status .cache.bytes)" $((16 * MiB)) cache.bytes
assert_device_reads 0 0 "compressed blocks" assert_same "$mnt/disk" "$work/disk"
cmp <(slice "$mnt/disk" 4000 70001) <(slice "$work/disk" 4000 70001)
ctl status | grep -q 'compression saves'

ctl set cache_size=8M
assert_le "$(status .cache.bytes)" $((8 * MiB)) "cache.bytes after shrinking"
assert_ge "$(status .cache.data_bytes)" $((6 * MiB)) "data after shrinking"
assert_same "$mnt/disk" "$work/disk"
