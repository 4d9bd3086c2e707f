#!/bin/bash
# peerd reads a cache for itself while that is in RAM, and leaves waiting for swap to the mount.
. "$(dirname "$0")/lib.sh"

size=$((2 * MiB)) group=/sys/fs/cgroup/holder

peerd_says() { # JQ_FILTER
	"$root/build/vmcachectl" peers --json --socket "$work/socket" | gojq -er "$1"
}

asker() { # COMMAND...
	mnt=$work/asker state=$work/asker-state "$@"
}

# Sets $read_directly.
read_in_blocks() {
	local peer_before
	asker ctl drop >/dev/null
	read_directly=$(peerd_says .peeked_bytes) peer_before=$(asker status .read_bytes.peer)
	dd if="$work/asker/disk" bs=4K status=none | cmp - "$images/disk"
	assert_eq "$(asker status ".read_bytes.peer - $peer_before")" $size "bytes from the holder"
	read_directly=$(peerd_says ".peeked_bytes - $read_directly")
}

mkswap /dev/vda >/dev/null
swapon /dev/vda
echo 0 >/proc/sys/vm/page-cluster
mkdir -p /sys/fs/cgroup "$work/asker"
mount -t cgroup2 none /sys/fs/cgroup
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir $group

random_file "$images/disk" $((size / MiB))
"$bin/peerd" -f -c /dev/null -o "socket=$work/socket,peer_latency=1s" 2>"$work/peerd.log" &
peerd=$!
track $peerd
start_mount "peerd_socket=$work/socket,cache_size=16M"
asker start_mount "peerd_socket=$work/socket,cache_size=16M"
asker ctl index "$work/asker" 2>&1 | cat
asker ctl drop >/dev/null
find_worker
echo "$worker" >$group/cgroup.procs
cmp "$mnt/disk" "$images/disk"
wait_until 30 peerd_says ".pools[0].blocks == $size / 4096" >/dev/null
wait_until 30 asker status_is .peer.attached

read_in_blocks
assert_eq "$read_directly" $size "bytes that peerd read from RAM"

# It reports failure when it has found less than that.
echo 64M 2>/dev/null >$group/memory.reclaim || true
assert_ge "$(<$group/memory.swap.current)" $size "bytes in swap"
read_in_blocks
echo "peerd read $read_directly of $size bytes from swap itself"
assert_le "$read_directly" $((size / 2)) "bytes that peerd read from swap"
kill $peerd
wait $peerd
