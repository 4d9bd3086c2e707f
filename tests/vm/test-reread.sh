#!/bin/bash
# A Linux guest that rereads a file somewhat larger than its RAM needs clearly fewer storage reads
# with rescue than with frequency.
. "$(dirname "$0")/lib.sh"

memory=145 file=136 passes=6
# With its DMA zone, so small a guest evicts 15 MiB of young pages at random moments.
no_dma_zone="memmap=15M\$1M"
kernel=$("$vm/kernel")
"$vm/initramfs" "$kernel" "$vm/guest/reread.sh" "$work/initramfs"
mkdir "$work/tree"
random_file "$work/tree/file" $file
md5sum <"$work/tree/file" >"$work/tree/file.md5"
counted_images
mke2fs -q -t ext4 -b 4096 -O ^has_journal -d "$work/tree" "$images/disk" $((file + 16))M >/dev/null
drop_pages "$images/disk"

declare -A storage_reads
for policy in frequency rescue; do
	# A smaller scan_cpu would make the result depend on how fast this machine emulates.
	start_mount "cache_size=64M,scan_cpu=100,policy=$policy"
	before=$(device_read_bytes)
	boot -m $memory -a "passes=$passes $no_dma_zone" -d "$mnt/disk" \
		"$kernel" "$work/initramfs" "$work/console"
	# The first pass can only come from storage.
	from_storage=$(($(device_read_bytes) - before - file * MiB))
	missed=$(($(sed -n 's/^sectors read: \([0-9]*\).*/\1/p' "$work/console") * 512 - file * MiB))
	storage_reads[$policy]=$((100 * from_storage / missed))
	echo "$policy: $((from_storage / MiB)) MiB from storage for $((missed / MiB)) MiB reread," \
		"${storage_reads[$policy]} in 100"
	assert_ge $missed $((file * MiB)) "bytes that the guest had to read again"
	stop_mount
done
assert_le "${storage_reads[rescue]}" $((storage_reads[frequency] * 2 / 3)) "storage reads in 100"
