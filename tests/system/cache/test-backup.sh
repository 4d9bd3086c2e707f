#!/bin/bash
# One pass over an image of 80 times the cache flushes nothing, though it outlasts all counts.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/hot" 1
add_image "$work/hot" hot
random_file "$images/large" 100
start_mount cache_size=1280K

assert_same "$mnt/hot" "$work/hot"
assert_same "$mnt/hot" "$work/hot"
dd if="$mnt/large" of=/dev/null bs=128k status=none
assert_le "$(status .cache.evicted)" 12 "evictions"
assert_device_reads 0 0 "the hot set after a backup" assert_same "$mnt/hot" "$work/hot"
