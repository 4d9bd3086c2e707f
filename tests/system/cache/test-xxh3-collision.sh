#!/bin/bash
# Two different blocks with one XXH3 value stay two blocks.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

"$tools/collide" "$work/a" "$work/b"
assert_fails differ cmp "$work/a" "$work/b"
cat "$work"/{a,b,b,a} >"$work/both"
add_image "$work/a" a
add_image "$work/b" b
start_mount
ctl index "$mnt"
cat "$work/both" >"$mnt/both"

for _ in 1 2; do
	for name in a b both a b; do
		assert_same "$mnt/$name" "$work/$name"
	done
	assert_eq "$(status .cache.blocks)" 2 "cached blocks"
	assert_ge "$(status .read_bytes.cache)" $((24 * KiB)) "bytes from the cache"
	remount
done
