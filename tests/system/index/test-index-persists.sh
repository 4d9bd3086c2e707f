#!/bin/bash
# Digests from reads, writes, copies and vmcachectl index all survive a remount.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/data" 4
truncate -s -1000 "$work/data"
for name in indexed read unknown; do
	add_image "$work/data" $name
done
start_mount
ctl index "$images/indexed"
cp --reflink=never "$work/data" "$mnt/written"
cp "$mnt/indexed" "$mnt/clone"
# Nothing is learned from a file within a timestamp tick of its last change.
learned() { assert_same "$mnt/read" "$work/data" && [ "$(indexed_bytes read)" -ge 4000000 ]; }
wait_until 10 learned
remount

assert_device_reads 4000000 $((4 * MiB)) "a cold cache" assert_same "$mnt/indexed" "$work/data"
for name in read written clone; do
	assert_device_reads 0 0 "the $name image" assert_same "$mnt/$name" "$work/data"
done
assert_device_reads 4000000 $((4 * MiB)) "no digests" assert_same "$mnt/unknown" "$work/data"

# index returns only once the digests are on disk.
add_image "$work/data" last
ctl index "$mnt/last"
crash_mount
start_mount
assert_same "$mnt/indexed" "$work/data"
assert_device_reads 0 0 "indexed before a crash" assert_same "$mnt/last" "$work/data"
