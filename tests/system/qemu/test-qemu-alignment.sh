#!/bin/bash
# QEMU's probe finds 512-byte alignment, so a guest's sector write stays one. Opens without O_DIRECT
# take any offset and length. Both hold over 4 KiB sectors too.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

for sector in 512 4096; do
	images=$work/images-$sector state=$work/state-$sector
	mkdir "$images"
	loop_filesystem "$images" 32M $sector mkfs.ext4 -q -b 4096
	random_file "$images/disk.raw" 1
	cp "$images/disk.raw" "$work/twin"
	start_mount

	for size in 1 511 513; do
		assert_fails "Invalid argument" dd if="$mnt/disk.raw" iflag=direct bs=$size count=1
	done
	assert_fails "Invalid argument" \
		dd if=/dev/zero of="$mnt/disk.raw" oflag=direct conv=notrunc bs=100 count=1

	hold guest -f raw -t none "$mnt/disk.raw"
	reads=$(status '.read_bytes | add') writes=$(status .write_bytes)
	order guest "write -P 1 $((9 * 512)) 512"
	assert_eq $(($(status .write_bytes) - writes)) 512 "$sector: bytes written for one sector"
	assert_eq $(($(status '.read_bytes | add') - reads)) 0 "$sector: bytes read for one sector"
	order guest "read -P 1 $((9 * 512)) 512"
	release guest
	io "-f raw" "$work/twin" "write -P 1 $((9 * 512)) 512"

	writes=$(status .write_bytes)
	for file in "$mnt/disk.raw" "$work/twin"; do
		io "-f raw -t writeback" "$file" "write -P 2 1 1" "write -P 3 8190 5" \
			"write -P 4 20001 70001" "read -P 2 1 1" "read -P 3 8190 5" "read -P 4 20001 70001"
	done
	assert_eq $(($(status .write_bytes) - writes)) 70007 "$sector: bytes of unaligned writes"
	assert_twins disk.raw "$work/twin" "$sector-byte sectors"
	stop_mount
done
