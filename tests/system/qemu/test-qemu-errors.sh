#!/bin/bash
# ENOSPC, on which QEMU pauses a guest, and a failed flush reach QEMU as storage reported them.
# both engines
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

loop_filesystem "$images" 32M 512 mkfs.ext4 -q -b 4096 -m 0
truncate -s 64M "$images/disk.raw"
fallocate -l 16M "$images/ballast"
start_mount

hold guest -f raw -t none "$mnt/disk.raw"
order guest "write -P 1 0 1M"
ask guest "write -P 2 1M 16M"
[[ $reply == *"write failed: No space left on device"* ]] || fail "a full disk gave: $reply"
assert_fails "No space left on device" qemu-img create -f raw -o preallocation=falloc "$mnt/new.raw" 8M
cmp "$mnt/disk.raw" "$images/disk.raw" || fail "the mount shows bytes that were never stored"

# The guest is resumed once there is room, and repeats its write.
rm "$images/ballast"
sync -f "$images"
order guest "write -P 2 1M 16M" flush "read -P 1 0 1M" "read -P 2 1M 16M"
release guest
io "-f raw -r" "$images/disk.raw" "read -P 1 0 1M" "read -P 2 1M 16M"
stop_mount

images=$work/xfs state=$work/xfs-state
mkdir "$images"
loop_filesystem "$images" 320M 512 mkfs.xfs -q
truncate -s 1M "$images/disk.raw"
start_mount
hold guest -f raw -t none "$mnt/disk.raw"
order guest "write -P 1 0 64k"
strace -qq -f -o "$work/trace" -e trace=fdatasync -p "${holder_pid[guest]}" &
tracer=$!
track $tracer
wait_until 10 grep -q "TracerPid:.$tracer" "/proc/${holder_pid[guest]}/status"
xfs_io -x -c shutdown "$images"
# qemu-io's flush prints nothing, whatever the result.
ask guest flush
ask guest "write -P 2 0 64k"
[[ $reply == *"write failed: Input/output error"* ]] || fail "a dead disk gave: $reply"
release guest
wait $tracer
grep -q 'fdatasync.* = -1 EIO' "$work/trace" || fail "a flush of a dead disk gave: $(<"$work/trace")"
stop_mount
