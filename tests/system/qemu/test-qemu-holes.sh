#!/bin/bash
# qemu-img sees the backing file's holes and allocated size.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

loop_filesystem "$images" 64M 512 mkfs.ext4 -q -b 4096
truncate -s 16M "$images/disk.raw" "$images/hollow.raw"
start_mount

data_ranges() { # FILE
	qemu-img map -f raw --output=json "$1" | jq -c 'map(select(.data) | [.start, .length])'
}

check() { # NAME DATA_RANGES ALLOCATED_BYTES
	local directory
	for directory in "$images" "$mnt"; do
		assert_eq "$(data_ranges "$directory/$1")" "$2" "data in $directory/$1"
		assert_eq "$(qemu-img info -f raw --output=json "$directory/$1" | jq '."actual-size"')" \
			"$3" "allocated size of $directory/$1"
	done
}

check hollow.raw '[]' 0
# Written zeros are data, though the cache stores nothing for them.
io "-f raw -t none" "$mnt/disk.raw" "write -P 1 1M 1M" "write -P 0 8M 64k"
check disk.raw "[[$MiB,$MiB],[$((8 * MiB)),65536]]" $((MiB + 65536))
io "-f raw -t none -d unmap" "$mnt/disk.raw" "discard 1M 512k"
check disk.raw "[[$((3 * MiB / 2)),$((MiB / 2))],[$((8 * MiB)),65536]]" $((MiB / 2 + 65536))

# ENXIO is how QEMU learns that the rest is a hole, and so need not be read.
before=$(status '.read_bytes | add')
strace -ff -o "$work/trace" -e trace=lseek qemu-img convert -f raw -O raw "$mnt/disk.raw" "$work/copy"
grep -q 'SEEK_DATA.*ENXIO' "$work"/trace.* || fail "SEEK_DATA in the last hole gave no ENXIO"
assert_le $(($(status '.read_bytes | add') - before)) "$MiB" "bytes read to copy a sparse image"
assert_twins disk.raw "$work/copy" "the copy"
stop_mount
