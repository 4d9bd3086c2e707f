#!/bin/bash
# The options that mount(8) and fstab pass are accepted, and take effect.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

echo data >"$images/disk"
assert_option() {
	[[ ,$(findmnt -n -o OPTIONS --mountpoint "$mnt"), == *,"$1",* ]] ||
		fail "not mounted with $1"
}

start_mount rw,noatime,nofail,_netdev,x-systemd.automount,x-systemd.requires=network.target
assert_eq "$(findmnt -n -r -o FSTYPE,SOURCE --mountpoint "$mnt")" "fuse.vmcachefs $images" source
for option in rw noatime allow_other default_permissions; do
	assert_option $option
done
echo more >>"$mnt/disk"

remount defaults,ro,nosuid,nodev,noexec
for option in ro nosuid nodev noexec; do
	assert_option $option
done
assert_fails read-only touch "$mnt/disk"
ctl index "$mnt/disk"
assert_same "$mnt/disk" "$images/disk"

# libfuse's versions differ in what they take.
for option in rw suid dev exec sync async dirsync atime relatime norelatime strictatime diratime \
	nodiratime lazytime allow_other allow_root auto_unmount fsname=other noatime,atime; do
	remount $option
	assert_same "$mnt/disk" "$images/disk"
	assert_option relatime
done

echo "cache_size = 12M" >"$work/vmcachefs.conf"
remount "config=$work/vmcachefs.conf"
assert_eq "$(status .cache.size)" $((12 * MiB)) "the size from the file"
remount "cache_size=8M,config=$work/vmcachefs.conf"
assert_eq "$(status .cache.size)" $((8 * MiB)) "the size from -o, over the file's"
