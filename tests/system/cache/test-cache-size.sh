#!/bin/bash
# cache_size bounds the cache and the process, also when it is changed on a live mount.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

random_file "$images/disk" 96
start_mount cache_size=48M
ctl index "$mnt/disk"

assert_bounded() { # MEBIBYTES
	local limit=$(($1 * MiB)) resident
	assert_eq "$(status .cache.size)" $limit cache.size
	assert_le "$(status .cache.bytes)" $limit cache.bytes
	# A sanitizer's own memory would swamp the figure.
	sanitized && return
	resident=$(awk '/^Rss(Anon|Shmem):/ { sum += $2 } END { print sum }' \
		"/proc/$(status .pid)/status")
	echo "cache_size=$1M: $resident KiB resident"
	assert_le $((resident * KiB)) $((limit + 32 * MiB)) "anonymous and shared memory"
}

assert_small_overhead() { # WHEN
	local overhead
	overhead=$(status '.cache | (.bytes - .data_bytes) / .blocks | ceil')
	echo "$overhead bytes of overhead for each block $1"
	assert_le "$overhead" 96 "overhead for each block $1"
}

fill() { # REQUESTS_IN_FLIGHT
	fio --name=fill --filename="$mnt/disk" --readonly --rw=read --bs=1m --direct=1 \
		--ioengine=libaio --iodepth="$1" --output=/dev/null
}

# With one request at a time, all of cache_size is there for the cache.
fill 1
assert_bounded 48
blocks=$(status .cache.blocks)
assert_ge $((blocks * 4096)) $((45 * MiB)) "cached data"
assert_small_overhead "without a burst"

ctl set cache_size=4M
ctl set cache_size=80M
fill 1
assert_bounded 80
assert_ge "$(status .cache.data_bytes)" $((75 * MiB)) "cached data after growing"

# Large requests, many at a time, make buffers and threads grow. How far is up to the scheduler, and
# the cache pays for it: about 10 MiB at worst on a busy machine.
remount cache_size=48M
fill 64
assert_bounded 48
assert_ge "$(status .cache.data_bytes)" $((34 * MiB)) "cached data after a burst"
assert_small_overhead "after a burst"

ctl set cache_size=4M
assert_bounded 4
assert_fails "unknown unit" ctl set cache_size=4X
grep -qw 4M <<<"$(ctl get cache_size)" || fail "get does not show the new size"

assert_same "$mnt/disk" "$images/disk" &
reader=$!
track $reader
until has_exited $reader; do
	ctl set cache_size=$((2 + RANDOM % 32))M
done
wait $reader

ctl set cache_size=80M
fill 64
assert_bounded 80
assert_ge "$(status .cache.data_bytes)" $((64 * MiB)) "cached data after growing in a burst"
