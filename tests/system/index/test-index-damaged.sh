#!/bin/bash
# Flipped bits in stored digests, or an index that is no index, cost only speed.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/data" 4
add_image "$work/data" disk
start_mount
ctl index "$mnt"
stop_mount

for block in 0 300 1023; do
	slice "$work/data" $((block * 4096)) 4096 | "$tools/flip" "$state/index.mdb" $block
done
start_mount
assert_same "$mnt/disk" "$work/data"
assert_device_reads 0 0 "a second read" assert_same "$mnt/disk" "$work/data"
ctl verify "$mnt/disk"

assert_one_message() {
	assert_eq "$(grep -c index.mdb "$work/daemon.log")" 1 "messages about the index"
}
overwrite_header() { head -c 8192 /dev/urandom | put "$state/index.mdb" 0; }
overwrite_pages() {
	head -c $(($(stat -c %s "$state/index.mdb") - 8192)) <(yes) | put "$state/index.mdb" 8192
}
cut_short() { truncate -s 8192 "$state/index.mdb"; }
for damage in overwrite_header overwrite_pages cut_short; do
	echo $damage
	ctl index "$mnt"
	stop_mount
	$damage
	: >"$work/daemon.log"
	start_mount
	assert_same "$mnt/disk" "$work/data"
	remount
	assert_one_message
done

# Under an open image, which goes on into the new index.
exec 3<"$mnt/disk"
ctl index "$mnt"
: >"$work/daemon.log"
cut_short
assert_same "$mnt/disk" "$work/data"
echo new | put "$mnt/disk" 0 conv=fsync
echo new | put "$work/data" 0
ctl index "$mnt"
exec 3<&-
remount
assert_one_message
assert_eq "$(ctl index "$mnt/disk" 2>&1)" "disk: indexed, 0 B read" "the new index"
assert_eq "$(indexed_bytes disk)" $((4 * MiB)) "indexed bytes"
assert_same "$mnt/disk" "$work/data"
ctl verify "$mnt/disk"
