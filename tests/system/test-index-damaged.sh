#!/bin/bash
# Flipped bits in stored digests, or an index that is no index, cost only speed.
# shellcheck source=tests/system/lib.sh
. "$(dirname "$0")/lib.sh"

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
	start_mount
	assert_same "$mnt/disk" "$work/data"
	remount
done
