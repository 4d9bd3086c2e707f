#!/bin/bash
# A full cache holds at least 1.6 times its size of a Debian image's distinct blocks.
# Too slow for `make test`: run it by hand, as root, after `make test` or `make run`.
. "$(dirname "$0")/lib.sh"

debian=$("$vm/debian-images")
cp --sparse=always "$debian/first.raw" "$images/"
for size in 32 64 128 192; do
	start_mount "cache_size=${size}M"
	assert_same "$mnt/first.raw" "$debian/first.raw"
	assert_same "$mnt/first.raw" "$debian/first.raw"
	percent=$(status '.cache | .data_bytes * 100 / .size | floor')
	echo "cache_size=${size}M holds $percent% of its size"
	assert_le "$(status .cache.bytes)" $((size * MiB)) cache.bytes
	[ "$percent" -ge 160 ] || missed+=" ${size}M"
	stop_mount
done
[ -z "${missed:-}" ] || fail "below 160% at$missed"
