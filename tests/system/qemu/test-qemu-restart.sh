#!/bin/bash
# A QEMU that is killed loses its locks in time for the next one. Closing a duplicate loses none.
# concurrent
# both engines
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

command -v qemu-system-x86_64 >/dev/null || skip "qemu-system-x86_64 is not installed"
qemu-img create -q -f qcow2 "$images/disk.qcow2" 16M
start_mount

for ((round = 1; round <= 20; round++)); do
	hold guest -f qcow2 -t none "$mnt/disk.qcow2"
	order guest "read -P $((round - 1)) 0 64k" "write -P $round 0 64k" flush
	release guest KILL
done
wait_until 10 is_unlocked "$images/disk.qcow2"

# libvirt opens the image, passes the descriptor to QEMU, and closes its own.
is_locked_for_writing() {
	[[ " $(locked_bytes "$images/disk.qcow2") " == *" 101 "* ]]
}
exec {passed}<>"$mnt/disk.qcow2"
qemu-system-x86_64 -machine none -nodefaults -display none -nic none \
	-add-fd "fd=$passed,set=1" -drive if=none,format=qcow2,file=/dev/fdset/1,auto-read-only=off &
qemu=$!
track $qemu
wait_until 30 is_locked_for_writing
exec {passed}>&-
assert_fails 'Failed to get "write" lock' qemu-io -f qcow2 -c length "$mnt/disk.qcow2"
is_locked_for_writing || fail "closing a duplicate dropped the locks"
kill -KILL $qemu
wait $qemu 2>/dev/null || true
io "-f qcow2" "$mnt/disk.qcow2" "read -P 20 0 64k"
qemu-img check -q "$mnt/disk.qcow2"
stop_mount
