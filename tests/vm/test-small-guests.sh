#!/bin/bash
# A guest boots from a qcow2 on the mount, writes, and finds its writes again after a remount.
# Nothing of the image is left in the host's page cache.
. "$(dirname "$0")/lib.sh"

kernel=$("$vm/kernel")
"$vm/initramfs" "$kernel" "$vm/guest/from-disk.sh" "$work/initramfs"
# Not the scratch directory's own filesystem, which may keep all of its files in memory.
loop_filesystem "$images" 128M 512 mkfs.ext4 -q -b 4096
"$vm/small-images" "$images" guest.qcow2

# With writeback, QEMU would fill the page cache of any ordinary filesystem.
for mode in none writeback; do
	start_mount
	boot -d "$mnt/guest.qcow2,cache=$mode" "$kernel" "$work/initramfs" "$work/console"
	assert_ge "$(status '.read_bytes | add')" $((16 << 20)) "cache=$mode: bytes read"
	assert_ge "$(status .write_bytes)" $((2 << 20)) "cache=$mode: bytes written"
	qemu-img check -q "$mnt/guest.qcow2" || fail "cache=$mode: qemu-img check finds errors"
	assert_eq "$(page_cache_bytes "$images/guest.qcow2")" 0 "cache=$mode: bytes in the page cache"
	assert_eq "$(page_cache_bytes "$mnt/guest.qcow2")" 0 "cache=$mode: bytes cached above the mount"
	ctl verify "$mnt/guest.qcow2"
	stop_mount
done
grep -aq "last boot's writes are intact" "$work/console" || fail "the first boot's file is gone"

assert_guest_wrote "$images/guest.qcow2"
assert_ge "$(page_cache_bytes "$images/guest.qcow2")" 1 "bytes that fincore sees after plain reads"
