#!/bin/bash
# QEMU's locks reach the backing file, so two writers exclude each other on either side of the mount.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

qemu-img create -q -f qcow2 "$images/disk.qcow2" 16M
truncate -s 0 "$images/empty.raw"
start_mount

# Compares with the locks that the same qemu-io takes without the mount.
assert_locks_forwarded() { # NAME QEMU_IO_OPTION...
	local expected
	hold direct "${@:2}" "$images/$1"
	expected=$(locked_bytes "$images/$1")
	release direct
	[[ $expected == 100* ]] || fail "$*: qemu-io locks '$expected' without the mount"
	hold mounted "${@:2}" "$mnt/$1"
	assert_eq "$(locked_bytes "$images/$1")" "$expected" "$*: locked bytes"
	release mounted
	wait_until 10 is_unlocked "$images/$1"
}
assert_locks_forwarded disk.qcow2 -f qcow2
assert_locks_forwarded disk.qcow2 -f qcow2 -r
assert_locks_forwarded empty.raw -f raw

for first in "$mnt" "$images"; do
	hold writer -f qcow2 "$first/disk.qcow2"
	for second in "$mnt" "$images"; do
		assert_fails 'Failed to get "write" lock' qemu-io -f qcow2 -c length "$second/disk.qcow2"
		assert_fails 'Failed to get shared "write" lock' qemu-img check "$second/disk.qcow2"
	done
	# Each reopen asks for conflicts again, while this open holds locks of its own.
	order writer "write -P 1 0 64k" "reopen -r" "reopen -w" "read -P 1 0 64k"
	release writer
	wait_until 10 is_unlocked "$images/disk.qcow2"
done

# Readers share the image, and each holds its own locks.
hold one -f qcow2 -r "$mnt/disk.qcow2"
single=$(locked_bytes "$images/disk.qcow2")
hold two -f qcow2 -r "$mnt/disk.qcow2"
assert_eq "$(locked_bytes "$images/disk.qcow2" | wc -w)" $((2 * $(wc -w <<<"$single"))) \
	"locks of two readers"
release one
assert_fails 'Failed to get "write" lock' qemu-io -f qcow2 -c length "$mnt/disk.qcow2"
assert_eq "$(locked_bytes "$images/disk.qcow2")" "$single" "locks of the remaining reader"
release two
stop_mount
