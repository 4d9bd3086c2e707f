#!/bin/bash
# fsync, fdatasync, O_SYNC and O_DSYNC each make the device flush, and what they covered survives
# the loss of everything not yet on it.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images 64M
# The journal's timer would flush on the test's behalf.
mount -o remount,commit=600 "$images"
start_mount
flushes() { awk '{ print $16 }' "/sys/block/${loop##*/}/stat"; }

assert_durable() { # NAME SIZE COMMAND...
	local before
	before=$(flushes)
	"${@:3}"
	assert_ge "$(flushes)" $((before + 1)) "flushes after $1"
	cp "$loop_file" "$work/snapshot"
	e2fsck -y -E journal_only "$work/snapshot" >/dev/null 2>&1 || [ $? = 1 ]
	debugfs -R "stat $1" "$work/snapshot" 2>/dev/null | grep "Size: $2\$" >/dev/null ||
		fail "$1 is not on the device"
}

for flag in conv=fsync conv=fdatasync oflag=sync oflag=dsync; do
	assert_durable $flag 5000 dd if=/dev/urandom of="$mnt/$flag" bs=5000 count=1 $flag
done
mkdir "$mnt/pool"
assert_durable pool 4096 sync "$mnt/pool"
