#!/bin/bash
# Small reads go through the shared-memory channel, and the peer's peerd takes them straight from its mount's
# cache. That outlasts new workers and new peerds, and what it cannot find is still asked for.
# concurrent
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

size=$((2 * MiB))

assert_read_directly() { # WHAT [REQUEST_SIZE [BYTES]]
	local before
	on 2 ctl drop >/dev/null
	wait_obtainable 2 disk
	before=$(report 1 .peeked_bytes)
	assert_device_reads 0 0 "$1" read_image 2 disk "${2:-4K}"
	assert_eq "$(report 1 ".peeked_bytes - $before")" "${3:-$size}" "$1: bytes that peerd read itself"
}

has_channels() { # HOST COUNT
	[ "$(grep -c vmcachefs-shm-channel "/proc/${peerd_of[$1]}/maps")" = "$2" ]
}

asks_again() {
	local before
	before=$(on 2 status .read_bytes.peer)
	on 2 ctl drop >/dev/null
	slice "$work/host2/mnt/disk" 0 4096 >/dev/null
	on 2 status_is ".read_bytes.peer > $before"
}

open_files() { # HOST PATTERN
	find "/proc/${peerd_of[$1]}/fd" -lname "*$2*"
}

has_no_cache_open() { # HOST
	[ -z "$(open_files "$1" memfd:)" ]
}

# With poll(), a channel's doorbell would wake peerd for ever.
export EVENT_NOEPOLL=1
start_with_first_warm 2 2
[ -n "$(open_files 2 eventpoll)" ] || fail "peerd does not use epoll"
assert_read_directly "single blocks"
wait_until 30 on 1 status_is ".peer.served_bytes == $(report 1 .served_bytes)"
has_channels 2 1 || fail "the asker has no channel, or several"
assert_read_directly "four blocks at a time" 16K
assert_read_directly "parts of blocks" 5000

on 2 ctl drop >/dev/null
on 1 find_worker
freeze "$worker"
assert_device_reads 0 0 "with the peer's mount frozen" read_image 2 disk 4K
kill -CONT "$worker"

on 1 upgrade_worker
wait_attached 1
assert_read_directly "after an upgrade"

for host in 1 2; do
	crash_peerd $host
	start_peerd $host
	wait_attached $host
	wait_connected 1 2
	assert_read_directly "after peerd $host's restart"
done

# The read waits for a frozen peerd once, and gets nothing from its answer after the thaw.
for host in 1 2; do
	begin_read
	peer_latency=5ms reload 2
	freeze "${peerd_of[$host]}"
	assert_device_reads $((size / 2)) $((size / 2)) "with peerd $host frozen" finish_read 4K
	kill -CONT "${peerd_of[$host]}"
	reload 2
	wait_until 30 sees 2 1 up
	wait_until 30 asks_again
	assert_read_directly "after peerd $host's thaw"
done
wait_until 30 has_channels 2 1

# Its descriptors do not keep a dead worker's cache in memory.
freeze "${peerd_of[1]}"
arena=$(open_files 1 vmcachefs-arena)
assert_ge "$(stat -L -c %b "$arena")" $((size / 512)) "sectors of the living cache"
on 1 kill_worker
wait_until 30 on 1 status_is '.cache.adopting | not'
assert_eq "$(stat -L -c %b "$arena")" 0 "sectors of the dead one"
kill -CONT "${peerd_of[1]}"
wait_attached 1

# Every second block is in the cache and the others are only with a second holder, so that each
# answer comes in two frames.
for ((block = 0; block < size / 4096; block += 2)); do
	echo "read $((block * 4096)) 4096"
done | qemu-io -r -f raw "$work/host1/mnt/disk" >/dev/null
for ((block = 1; block < size / 4096; block += 2)); do
	slice "$work/disk" $((block * 4096)) 4096
done >"$work/others"
"$tools/peer_holder" "$work/host1/socket" file "$work/others" &
track $!
assert_read_directly "from two holders" 16K $((size / 2))

on 2 stop_mount
wait_until 30 has_channels 2 0

# A peerd with room for a connection and none for a channel. Only the first read is the worse for it.
mount_host 2
wait_attached 2
assert_served_by_peers 2 disk "large reads"
on 2 ctl drop >/dev/null
for ((free = 0; ; free++)); do
	[ -L "/proc/${peerd_of[2]}/fd/$free" ] || break
done
prlimit --pid "${peerd_of[2]}" --nofile=$((free + 1)):
assert_device_reads 0 $((size / 8)) "without a channel" read_image 2 disk 4K
prlimit --pid "${peerd_of[2]}" --nofile=1024:
has_logged 2 "channel is missing" || fail "the channel was set up after all"

on 1 crash_mount
wait_until 30 has_no_cache_open 1
