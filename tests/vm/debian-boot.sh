#!/bin/bash
# A real Debian guest boots from a qcow2 on the mount, writes, reads back and powers off.
# Too slow for `make test`: run it by hand, as root, after `make test` or `make run`.
. "$(dirname "$0")/lib.sh"

debian=$("$vm/debian-images")
loop_filesystem "$images" 1G 512 mkfs.ext4 -q -b 4096
cp "$debian/second.qcow2" "$images/guest.qcow2"
drop_pages "$images/guest.qcow2"

start_mount cache_size=256M
started=$SECONDS
boot -m 512 -t 400 -a "root=/dev/vda rw" -d "$mnt/guest.qcow2" \
	"$debian" "$debian/initrd.img" "$work/console"
echo "From power on to power off: $((SECONDS - started)) s"
qemu-img check "$mnt/guest.qcow2" || fail "qemu-img check finds errors"
fincore "$images/guest.qcow2" "$mnt/guest.qcow2"
assert_eq "$(page_cache_bytes "$images/guest.qcow2")" 0 "bytes in the page cache"
assert_eq "$(page_cache_bytes "$mnt/guest.qcow2")" 0 "bytes cached above the mount"
ctl status
ctl verify "$mnt/guest.qcow2"
stop_mount
assert_guest_wrote "$images/guest.qcow2"
echo "passed"
