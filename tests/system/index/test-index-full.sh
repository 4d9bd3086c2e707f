#!/bin/bash
# A full state directory costs only speed, and leaves no stale digest for the next mount.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

mkdir "$state"
memory_filesystem "$state" tmpfs size=1M
random_file "$work/old" 4
random_file "$work/new" 4
add_image "$work/old" twin
add_image "$work/old" disk
add_image "$work/new" other
start_mount
ctl index "$mnt/twin" "$mnt/disk"
assert_fails "no space" dd if=/dev/zero of="$state/ballast" bs=4096

# Enough digests to use up the free pages inside the index as well.
head -c $((32 * MiB)) <(yes) >"$images/large"
assert_fails . ctl index "$mnt/large"
assert_same "$mnt/large" "$images/large"
assert_same "$mnt/other" "$work/new"
put "$mnt/disk" 0 conv=fsync <"$work/new"
assert_same "$mnt/disk" "$work/new"
assert_ge "$(status .index.errors)" 1 "index errors"
assert_le "$(wc -l <"$work/daemon.log")" 5 "lines in the log"

crash_mount
for _ in full emptied; do
	start_mount
	assert_same "$mnt/twin" "$work/old"
	assert_same "$mnt/disk" "$work/new"
	stop_mount
	rm -f "$state/ballast"
done
start_mount
ctl index "$mnt/disk"
assert_eq "$(indexed_bytes disk)" $((4 * MiB)) "indexed bytes once there is room"
