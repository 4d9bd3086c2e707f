#!/bin/bash
# Only the ioctls of file flags are passed on, by the kernel's rules, and they cost no digests.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$images/disk" 1
start_mount
ctl index "$mnt" >/dev/null
chattr +i "$mnt/disk"
assert_fails "not permitted" setpriv --bounding-set -linux_immutable chattr -i "$mnt/disk"
chattr -i "$mnt/disk"
assert_eq "$(indexed_bytes disk) $(status .index.voided)" "$MiB 0" "indexed bytes, and invalidations"

# FS_IOC_GETVERSION, EXT4_IOC_ALLOC_DA_BLKS and FS_IOC_GETFSLABEL work on the plain file.
for number in 0x80087601 0x660c 0x81009431; do
	"$tools/file_call" ioctl "$images/disk" $number
	assert_fails ENOTTY "$tools/file_call" ioctl "$mnt/disk" $number
done
assert_fails "not supported" cp --reflink=always "$mnt/disk" "$mnt/clone"

# An O_TMPFILE keeps its digests when it gets a name, and takes that name's rule.
ctl set image=ruled:weight=7
for name in named ruled; do
	"$tools/file_call" tmpfile "$mnt" $name <"$images/disk"
done
ctl sync
assert_eq "$(indexed_bytes named)" "$MiB" "indexed bytes of a linked O_TMPFILE"
assert_eq "$(status '.images[] | select(.path == "ruled").weight')" 7 "its weight"

touch -a -d 2018-06-01 "$mnt/disk"
ctl verify "$mnt/disk" >/dev/null
remount noatime
cat "$mnt/disk" >/dev/null
assert_eq "$(stat -c %x "$mnt/disk" | cut -c1-4)" 2018 "the access time after verify, and with noatime"
