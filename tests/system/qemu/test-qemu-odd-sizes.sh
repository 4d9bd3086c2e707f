#!/bin/bash
# qcow2 files end in the middle of a sector. I/O crosses such an end, and the size stays exact.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

mkdir "$work/plain"
start_mount

for mode in none writeback; do
	for directory in "$mnt" "$work/plain"; do
		qemu-img create -q -f qcow2 "$directory/disk.qcow2" 16M
	done
	size=$(stat -c %s "$mnt/disk.qcow2")
	[ $((size % 512)) != 0 ] || fail "a new qcow2 has $size bytes, so this proves nothing"
	assert_twins disk.qcow2 "$work/plain/disk.qcow2" "cache=$mode, new"

	# The first pass caches the partial last block; the write then extends it.
	io "-f qcow2 -r -t $mode" "$mnt/disk.qcow2" "read -P 0 0 16M"
	assert_eq "$(stat -c %s "$images/disk.qcow2")" "$size" "cache=$mode: size after reading"
	for directory in "$mnt" "$work/plain"; do
		io "-f qcow2 -t $mode" "$directory/disk.qcow2" "write -P 1 5M 512" "read -P 1 5M 512"
	done
	assert_twins disk.qcow2 "$work/plain/disk.qcow2" "cache=$mode, written"
	qemu-img check -q "$mnt/disk.qcow2"
done

head -c 5000 /dev/urandom | tee "$mnt/odd.raw" >"$work/twin"
io "-f raw -r -t none" "$mnt/odd.raw" "read -P 0 -s 904 -l 120 4096 1024"
for file in "$mnt/odd.raw" "$work/twin"; do
	io "-f raw -t writeback" "$file" "write -P 2 4990 21" "read -P 2 4990 21"
done
assert_eq "$(stat -c %s "$mnt/odd.raw")" 5011 "size after a write across the end"
assert_twins odd.raw "$work/twin" "a write across the end"
stop_mount
