#!/bin/bash
# Changes through the mount that move ctime but no data keep the index.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/data" 2
add_image "$work/data" twin
mkdir "$images/pool"
add_image "$work/data" pool/disk
start_mount
ctl index "$mnt"

assert_keeps_index() { # NAME_AFTERWARDS COMMAND...
	"${@:2}"
	for _ in mounted remounted; do
		ctl drop
		assert_same "$mnt/twin" "$work/data"
		assert_device_reads 0 0 "after $2" assert_same "$mnt/$1" "$work/data"
		remount
	done
	ctl sync
}

assert_keeps_index pool/disk chown 65534:65534 "$mnt/pool/disk"
assert_keeps_index pool/disk chmod 600 "$mnt/pool/disk"
assert_keeps_index pool/disk touch "$mnt/pool/disk"
assert_keeps_index pool/disk setfattr -n trusted.libvirt.security.dac -v +0:+0 "$mnt/pool/disk"
assert_keeps_index pool/disk setfattr -x trusted.libvirt.security.dac "$mnt/pool/disk"
assert_keeps_index pool/renamed mv "$mnt/pool/disk" "$mnt/pool/renamed"
assert_keeps_index moved/renamed mv "$mnt/pool" "$mnt/moved"
assert_keeps_index link ln "$mnt/moved/renamed" "$mnt/link"
assert_keeps_index link rm "$mnt/moved/renamed"
assert_keeps_index link "$tools/rename" exchange "$mnt/link" "$mnt/twin"

# Nor may such a change hide one that was made behind the mount just before it.
assert_same "$mnt/link" "$work/data"
random_file "$work/data" 2
put "$images/link" 0 <"$work/data"
chown 1 "$mnt/link"
assert_same "$mnt/link" "$work/data"
