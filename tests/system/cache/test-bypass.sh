#!/bin/bash
# An image that bypasses the cache shows another writer's bytes at once, even among its own writes.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

random_file "$images/disk" 4
start_mount
ctl index "$mnt/disk"
stop_mount

see_other_writer() {
	local i
	for i in {1..10}; do
		head -c 4096 /dev/urandom | put "$mnt/disk" $((i * 8192)) oflag=direct &
		head -c 4096 /dev/urandom | put "$images/disk" $MiB oflag=direct
		wait $!
		assert_same "$mnt/disk" "$images/disk"
	done
	assert_eq "$(status .read_bytes.cache)" "$1" "bytes from the cache"
	assert_eq "$(indexed_bytes disk)" 0 "indexed bytes"
}

start_mount 'image=d*:bypass'
exec 3<"$mnt/disk"
see_other_writer 0
assert_eq "$(status .cache.blocks)" 0 "cached blocks"
assert_fails "bypasses" ctl index "$mnt/disk"
assert_fails "bypasses" ctl warm "$mnt/disk"

ctl set 'image=d*:bypass=no'
ctl warm "$mnt/disk"
assert_same "$mnt/disk" "$images/disk"
assert_eq "$(status .read_bytes.cache)" $((4 * MiB)) "bytes from the cache, without the bypass"

ctl set image=disk:bypass
see_other_writer $((4 * MiB))
exec 3<&-
