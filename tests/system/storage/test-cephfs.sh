#!/bin/bash
# Two hosts on a real CephFS, each with its own client: QEMU's locks, handing an image over, peers
# with shared_storage, and a live migration.
# plain
# timeout: 300
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/migration.sh
. "$root/tests/lib/migration.sh"
# shellcheck source=tests/lib/ceph.sh
. "$root/tests/lib/ceph.sh"

first=$work/host1/mnt second=$work/host2/mnt size=$((8 * MiB))
start_cephfs
cluster 2
for number in 1 2; do
	mount_cephfs "$work/client$number"
	start_peerd $number
	images=$work/client$number mount_host $number shared_storage=yes
done
for number in 1 2; do
	wait_connected $number
	wait_attached $number
done

can_write() { # FILE
	qemu-io -f qcow2 -t none -c flush "$1" 2>/dev/null
}

assert_locked() { # FILE
	assert_fails 'Failed to get "write" lock' qemu-io -f qcow2 -t none -c flush "$1"
}

echo "An image has one writer, whether the other comes through a mount or not"
qemu-img create -q -f qcow2 "$first/locked" 8M
for path in "$first" "$work/client1"; do
	for signal in '' KILL; do
		hold owner -f qcow2 -t none "$path/locked"
		assert_locked "$second/locked"
		assert_locked "$work/client2/locked"
		release owner ${signal:+"$signal"}
		wait_until 30 can_write "$second/locked"
		wait_until 30 can_write "$work/client2/locked"
	done
done

echo "Each host finds the other's last writes in an image that it had cached"
qemu-img create -q -f raw "$first/handed" 2M
writer=$first reader=$second
for pattern in 1 2 3 4; do
	mnt=$reader warm "$reader/handed" 2
	io "-f raw -t none" "$writer/handed" "write -P $pattern 0 2M"
	io "-f raw -t none -r" "$reader/handed" "read -P $pattern 0 2M"
	path=$writer writer=$reader reader=$path
done

read_bytes() { # HOST SOURCE
	on "$1" status ".read_bytes.$2"
}

echo "The second host takes an image's digests and blocks from the first"
random_file "$work/disk" 8
put "$work/client1/disk" 0 conv=fsync <"$work/disk"
learn_digests 1
read_image 1 disk
wait_obtainable 2 disk
from_storage=$(read_bytes 2 storage) from_peer=$(read_bytes 2 peer)
read_image 2 disk
assert_le $(($(read_bytes 2 storage) - from_storage)) $((size / 20)) "bytes from storage"
assert_ge $(($(read_bytes 2 peer) - from_peer)) $((size * 19 / 20)) "bytes from the peer"
assert_eq "$(on 2 status .peer.proofs_failed)" 0 "failed proofs"

echo "It does not take them once the image has changed behind both mounts"
head -c 4096 /dev/urandom | put "$work/disk" 40960
slice "$work/disk" 40960 4096 | put "$work/client1/disk" 40960 conv=fsync
read_image 2 disk
read_image 1 disk

echo "A guest migrates there and back while it writes"
migrate_around "$first" "$second" "$work/client1" 1
