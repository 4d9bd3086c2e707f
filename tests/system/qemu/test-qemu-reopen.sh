#!/bin/bash
# An image has one state, however often and under whichever name QEMU opens it.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

random_file "$images/base.raw" 4
cp "$images/base.raw" "$work/twin"
start_mount
warm "$mnt/base.raw" 4

# commit reopens the base for writing, while another reader has it open.
hold reader -f raw -r -U "$mnt/base.raw"
qemu-img create -q -f qcow2 -b base.raw -F raw "$mnt/top.qcow2"
io "-f qcow2" "$mnt/top.qcow2" "write -P 1 1M 128k"
qemu-img commit -q "$mnt/top.qcow2"
io "-f raw" "$work/twin" "write -P 1 1M 128k"
order reader "read -P 1 1M 128k"
assert_twins base.raw "$work/twin" "after commit"

ln "$mnt/base.raw" "$mnt/link.raw"
mv "$mnt/base.raw" "$mnt/renamed.raw"
hold writer -f raw -r "$mnt/link.raw"
order writer "reopen -w" "write -P 2 2M 64k" "reopen -r" "read -P 2 2M 64k"
io "-f raw" "$work/twin" "write -P 2 2M 64k"
order reader "read -P 2 2M 64k"
release writer
release reader
assert_twins renamed.raw "$work/twin" "after a write through a link"
assert_twins link.raw "$work/twin" "after a write through a link"
# None of that may have cost the digests of blocks that did not change.
storage=$(status .read_bytes.storage)
io "-f raw -r" "$mnt/renamed.raw" "read 0 4M"
assert_le $(($(status .read_bytes.storage) - storage)) $((192 * 1024)) "bytes from storage"
assert_eq "$(status .index.voided)" 0 "images that lost their digests"

qemu-img convert -f raw -O qcow2 "$mnt/link.raw" "$mnt/disk.qcow2"
qemu-img snapshot -c before "$mnt/disk.qcow2"
io "-f qcow2" "$mnt/disk.qcow2" "write -P 3 0 3M" "read -P 3 0 3M"
qemu-img snapshot -a before "$mnt/disk.qcow2"
qemu-img compare -q -f qcow2 -F raw "$mnt/disk.qcow2" "$work/twin" || fail "the snapshot differs"
qemu-img check -q "$mnt/disk.qcow2"
stop_mount
