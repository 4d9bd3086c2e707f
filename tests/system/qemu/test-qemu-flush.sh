#!/bin/bash
# Every flush, and every write with O_SYNC or O_DSYNC, flushes the device under the image.
# both engines
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

loop_filesystem "$images" 32M 512 mkfs.ext4 -q -b 4096
random_file "$images/disk.raw" 1
sync -f "$images"
start_mount
count=40

flushes_during() { # COMMAND...
	local stat=/sys/block/${loop##*/}/stat before
	before=$(awk '{ print $16 }' "$stat")
	"$@"
	echo $(($(awk '{ print $16 }' "$stat") - before))
}

plain=() flushed=() forced=()
for ((i = 0; i < count; i++)); do
	plain+=("write -P 1 $((i * 4))k 4k")
	flushed+=("write -P 2 $((i * 4))k 4k" flush)
	forced+=("write -f -P 3 $((i * 4))k 4k")
done

# The daemon flushes for its index too, but far too seldom to explain the counts below.
assert_le "$(flushes_during io "-f raw -t none" "$mnt/disk.raw" "${plain[@]}")" $((count / 2)) \
	"flushes that nobody asked for"
assert_ge "$(flushes_during io "-f raw -t none" "$mnt/disk.raw" "${flushed[@]}")" $count \
	"flushes for fdatasync"
assert_ge "$(flushes_during io "-f raw -t none" "$mnt/disk.raw" "${forced[@]}")" $count \
	"flushes for forced writes"
for mode in writethrough directsync; do
	assert_ge "$(flushes_during io "-f raw -t $mode" "$mnt/disk.raw" "${plain[@]}")" $count \
		"flushes for cache=$mode"
done
io "-f raw -r" "$images/disk.raw" "read -P 1 0 $((count * 4))k"

# This QEMU builds those modes from fdatasync, so dd supplies the flags.
for flags in sync dsync sync,direct dsync,direct; do
	assert_ge "$(flushes_during dd if=/dev/urandom of="$mnt/disk.raw" oflag=$flags conv=notrunc \
		bs=4k count=$count status=none)" $count "flushes for oflag=$flags"
done
stop_mount
