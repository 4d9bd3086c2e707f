#!/bin/bash
# A block that images share is read from storage once and cached once, wherever it lies in them.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/first" 8
{
	head -c $((MiB + 4096)) /dev/urandom
	slice "$work/first" $((4 * MiB)) $((4 * MiB))
	slice "$work/first" 0 $((4 * MiB))
} >"$work/second"
add_image "$work/first" first
add_image "$work/second" second
start_mount cache_size=64M
ctl index "$mnt"
remount cache_size=64M

assert_device_reads $((8 * MiB)) $((8 * MiB)) first assert_same "$mnt/first" "$work/first"
assert_device_reads "$MiB" "$MiB" second assert_same "$mnt/second" "$work/second"
assert_eq "$(status .cache.blocks)" $((9 * 256 + 1)) "cached blocks"
assert_eq "$(status .read_bytes.storage)" $((9 * MiB + 4096)) "bytes from storage"
for counter in read_bytes.cache dedup.saved_bytes dedup.read_bytes; do
	assert_eq "$(status ".$counter")" $((8 * MiB)) $counter
done
assert_eq "$(status '.images[] | select(.path == "second").read_bytes.cache')" $((8 * MiB)) \
	"the second image's bytes from the cache"

ctl drop
assert_eq "$(status .cache.blocks)" 0 "cached blocks after drop"
assert_device_reads $((9 * MiB)) $((9 * MiB)) "after drop" assert_same "$mnt/second" "$work/second"
assert_device_reads 0 0 "the index after drop" assert_same "$mnt/first" "$work/first"
