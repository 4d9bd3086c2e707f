#!/bin/bash
# Real guests boot on the second and third host with at most 5% from storage: one from the first
# host's cache, and one from nothing but the RAM of the first host's guest.
# timeout: 300
# shellcheck source=../lib/peer.sh
. "$(dirname "$0")/../lib/peer.sh"

vm=$root/scripts/vm
command -v qemu-system-x86_64 >/dev/null || skip "qemu-system-x86_64 is not installed"
[ -d /sys/kernel/mm/ksm ] || skip "the kernel has no KSM, so no memory is mergeable"

kernel=$("$vm/kernel")
for workload in hold-files from-disk; do
	"$vm/initramfs" "$kernel" "$vm/guest/$workload.sh" "$work/$workload"
done
counted_images 128M
"$vm/small-images" "$images" disk
start_cluster 3
for host in 1 2 3; do
	learn_digests $host
	on $host ctl drop >/dev/null
done

# A throw-away overlay takes the writes, as a clone's would.
start_guest() { # HOST WORKLOAD
	"$vm/boot" -t 280 -d "$work/host$1/mnt/disk,snapshot=on" "$kernel" "$work/$2" "$work/console$1" &
	track $!
}

assert_boots_from_peers() { # HOST WHAT
	local before from_device total
	before=$(device_read_bytes)
	start_guest "$1" from-disk
	wait $! || fail "$2: the guest failed"
	from_device=$(($(device_read_bytes) - before))
	total=$(on "$1" status '.read_bytes | add - .zero')
	echo "$2: $((from_device / KiB)) KiB of $((total / KiB)) KiB from the device"
	assert_ge "$total" $((16 * MiB)) "$2: bytes read"
	assert_le $from_device $((total / 20)) "$2: bytes from the device"
}

start_guest 1 hold-files
wait_until 150 grep -aqs "holding the files" "$work/console1"
assert_boots_from_peers 2 "from a cache"

wait_until 60 on 1 status_is '.guests[0].held_bytes > .read_bytes.storage * 0.96'
on 1 ctl drop >/dev/null
on 2 stop_mount
assert_boots_from_peers 3 "from a guest's RAM"
assert_le "$(on 1 status .cache.data_bytes)" $MiB "bytes in the first host's cache"
