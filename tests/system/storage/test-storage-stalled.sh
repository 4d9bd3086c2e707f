#!/bin/bash
# While one image's reads, writes and flushes wait for its storage, another image's hits, misses,
# writes and flushes go on. Those that waited then succeed.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/faults.sh
. "$root/tests/lib/faults.sh"
# shellcheck source=tests/lib/network.sh
. "$root/tests/lib/network.sh"
# shellcheck source=tests/lib/stall.sh
. "$root/tests/lib/stall.sh"

# Every image has a part that is read and a part that is written, each of this many blocks.
blocks=512
for label in stalled cached other; do
	labelled_file "$work/$label" $label $((2 * blocks))
done

as_guest() { # NAME LABELLED_IO_ARGUMENT...
	GUEST_IMAGE=$mnt/$1 LD_PRELOAD=$tools/guest_open labelled_io "$mnt/$1" "${@:2}"
}

# The cached image is on the stalled one's filesystem. The clone is not stalled, but its misses are
# of the very blocks that the stalled reads are fetching.
mount_indexed() { # STALLED CACHED OTHER
	stalled=$1 cached=$2 other=$3
	add_image "$work/stalled" "$stalled"
	add_image "$work/stalled" clone
	add_image "$work/cached" "$cached"
	add_image "$work/other" "$other"
	start_mount
	ctl index "$mnt/"{"$stalled","$cached","$other",clone} >/dev/null
	remount
	ctl warm "$mnt/$cached" >/dev/null
}

# The kernel sends a file's flushes one at a time, and no write during one, so they come last.
pile_up_requests() {
	local i
	start_pending as_guest "$stalled" stalled randread 0 $blocks
	start_pending as_guest "$stalled" late randwrite $blocks $blocks
	wait_until 30 mount_has_waiting $((2 * blocks))
	for ((i = 0; i < 16; i++)); do
		start_pending sync "$mnt/$stalled"
	done
	wait_until 30 mount_has_waiting $((2 * blocks + 1))
}

assert_reads_from() { # cache|storage NAME LABEL
	local before
	before=$(status ".read_bytes.$1")
	assert_goes_on "reads of $2 from $1" as_guest "$2" "$3" randread 0 $blocks --iodepth=32
	assert_eq $(($(status ".read_bytes.$1") - before)) $((blocks * 4096)) "$2: bytes from $1"
}

assert_others_go_on() {
	assert_reads_from cache "$cached" cached
	assert_reads_from storage "$other" other
	assert_goes_on "reads of the clone" as_guest clone stalled randread 0 $blocks
	assert_goes_on "warming $other" ctl warm "$mnt/$other"
	assert_reads_from cache "$other" other
	assert_goes_on "writes and flushes" \
		as_guest "$other" new randwrite $blocks $blocks --iodepth=32 --fdatasync=64
	assert_goes_on "a last flush" sync "$mnt/$other"
	assert_goes_on "reads behind the mount" labelled_io "$images/$other" new randread $blocks $blocks
	mount_has_waiting $((2 * blocks + 1)) || fail "requests were answered during the stall"
	assert_still_pending
}

assert_recovers() {
	await_pending
	(labelled_io "$images/$stalled" late randread $blocks $blocks) || fail "the late writes are lost"
	assert_same "$mnt/$stalled" "$images/$stalled"
	assert_same "$mnt/$other" "$images/$other"
	ctl verify "$mnt"
	stop_mount
}

echo "A block device stalls, and the other image is on another filesystem"
mkdir "$images/faulty"
images=$images/faulty faulty_images 32M
mount_indexed faulty/stalled faulty/cached other
begin_fault stall
pile_up_requests
assert_others_go_on
end_fault stall
assert_recovers

echo "One file of a network filesystem stalls, and the other image is beside it"
images=$work/network state=$work/network.state
network_filesystem "$images" 100
mount_indexed stalled cached other
begin_stall stalled
pile_up_requests
wait_until 30 holds_at_least 1 1
assert_others_go_on
end_stall
assert_recovers
