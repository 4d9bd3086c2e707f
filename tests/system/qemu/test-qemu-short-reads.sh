#!/bin/bash
# QEMU takes a short read for zeros, so a read is whole or an error, wherever its bytes come from.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

loop_filesystem "$images" 64M 512 mkfs.ext4 -q -b 4096 -O ^has_journal
truncate -s 4M "$images/mixed.raw"
random_file "$work/random" 1
dd if="$work/random" of="$images/mixed.raw" bs=64k conv=notrunc status=none
dd if="$work/random" of="$images/mixed.raw" bs=64k seek=36 conv=notrunc status=none
cp "$images/mixed.raw" "$work/twin"
io "-f raw" "$work/twin" "write -P 5 1536k 256k"
io "-f raw" "$images/mixed.raw" "write -P 5 1536k 256k"
random_file "$images/cut.raw" 1
sync -f "$images"
start_mount

# Cached blocks, unknown blocks and holes within single requests.
io "-f raw -r" "$mnt/mixed.raw" "read 64k 64k" "read 512k 4k" "read 1M 64k" "read 1600k 8k"
for mode in none writeback; do
	qemu-img convert -T $mode -S 0 -f raw -O raw "$mnt/mixed.raw" "$work/copy"
	cmp "$work/copy" "$work/twin" || fail "cache=$mode: the copy differs"
	before=$(status '.read_bytes | add')
	io "-f raw -r -t $mode" "$mnt/mixed.raw" "read -P 5 -s 1536k -l 256k 0 4M"
	assert_ge $(($(status '.read_bytes | add') - before)) $((4 * MiB)) "cache=$mode: bytes answered"
done

# The device ends in the middle of cut.raw, so that storage fails the second half of a read.
block=$(debugfs -R "bmap cut.raw 128" "$loop" 2>/dev/null)
cp "$loop_file" "$work/whole"
truncate -s $((block * 4096)) "$loop_file"
losetup --set-capacity "$loop"
assert_fails "Input/output error" qemu-io -f raw -r -t none -c "read 0 1M" "$images/cut.raw"
for mode in none writeback; do
	for range in "0 1M" "508k 8k" "512k 512"; do
		assert_fails "read failed: Input/output error" \
			qemu-io -f raw -r -t $mode -c "read $range" "$mnt/cut.raw"
	done
done

# The failed reads have left nothing wrong in the cache.
dd if="$work/whole" of="$loop_file" bs=1M conv=notrunc,sparse status=none
losetup --set-capacity "$loop"
cmp "$mnt/cut.raw" "$images/cut.raw" || fail "cut.raw differs after storage has recovered"
stop_mount
