#!/bin/bash
# A full cache makes way for a process that takes memory at full speed, on the host and in a
# cgroup, and grows back afterwards.
. "$(dirname "$0")/lib.sh"

available_mebibytes() {
	awk '$1 == "MemAvailable:" { print int($2 / 1024) }' /proc/meminfo
}

# Has the memory until `exec 4>&-`.
take() { # MEBIBYTES
	rm -f "$work/hold"
	mkfifo "$work/hold"
	"$tools/take_memory" "$1" <"$work/hold" >"$work/taken" &
	taker=$!
	track $taker
	exec 4>"$work/hold"
	wait_until 60 has_taken
}

has_taken() {
	! has_exited $taker || fail "the process was killed"
	grep -q taken "$work/taken"
}

makes_way() { # CACHE_MEBIBYTES MEBIBYTES_TO_TAKE
	assert_ge "$(status .cache.bytes)" $(($1 * MiB * 95 / 100)) "the full cache"
	take "$2"
	echo "$2 MiB taken; the cache went from $1 to $(($(status .cache.bytes) / MiB)) MiB"
	assert_le "$(status .cache.bytes)" $(($1 * MiB / 2)) "the cache under pressure"
	ctl status | grep -q "while memory is short"
	assert_eq "$(slice "$mnt/disk" 0 $((4 * MiB)) | md5sum)" "$(slice "$images/disk" 0 $((4 * MiB)) | md5sum)" "bytes"
	exec 4>&-
	wait $taker
	wait_until 20 status_is '.cache.limit == .cache.size'
	assert_eq "$(awk '$1 == "oom_kill" { print $2 }' /proc/vmstat)" 0 "OOM kills"
}

mount -o ro /dev/vda "$images"
mounts+=("$images")
start_mount cache_size=120M
free=$(available_mebibytes)
ctl warm "$mnt/disk" 2>&1 | cat
makes_way 120 $((free * 85 / 100))
ctl warm --length 20M "$mnt/disk" 2>&1 | cat
assert_ge "$(status .cache.data_bytes)" $((20 * MiB)) "the cache, grown back"
stop_mount

mkdir -p /sys/fs/cgroup
mount -t cgroup2 none /sys/fs/cgroup
echo +memory >/sys/fs/cgroup/cgroup.subtree_control
mkdir /sys/fs/cgroup/limited
echo 150M >/sys/fs/cgroup/limited/memory.max
echo $$ >/sys/fs/cgroup/limited/cgroup.procs
start_mount cache_size=60M
ctl warm --length 60M "$mnt/disk" 2>&1 | cat
makes_way 60 115
