#!/bin/bash
# Usage: placement.sh [TRACE]
# Compares the policies under a stand-in guest, with a cache half its size. Prints storage reads for
# each 100 of the guest's misses, as the block device counts them, and the share of the cache that
# the guest holds too. Fails if rescue is anywhere worse than frequency by more than 2.
#
# TRACE is a file of little-endian 32-bit block numbers, which may be compressed with xz.
# Its first 4 million accesses are replayed under a guest of 64 MiB. The other workloads scale with
# the guest, so a small one saves time: GUEST_PAGES sets its size (4096). ONLY=WORD runs the
# workloads whose names contain that word.
# Run it as root, after `make all tools`.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../lib/guest.sh"

pages=${GUEST_PAGES:-4096} trace_accesses=4000000 disk_blocks=$((4 * pages))
policies=(lru frequency rescue) worse=()

if [ $# -gt 0 ]; then
	xz -dcf "$1" >"$work/trace"
	trace_blocks=$("$tools/guest" -distinct "$trace_accesses" "$work/trace")
	disk_blocks=$((trace_blocks > disk_blocks ? trace_blocks : disk_blocks))
fi
counted_images $((disk_blocks * BLOCK * 11 / 10 / MiB + 128))M
seeded_image disk 1 $disk_blocks
start_mount
ctl index "$mnt" >/dev/null

sample_twice() {
	sleep 0.25
	guest_status bench .twice_bytes >>"$work/twice"
}

# Sets $storage_reads and $twice, both in tenths.
run() { # POLICY KIND WARM_UP_ORDER MEASURED_ORDER
	local before
	remount "cache_size=$((pages * BLOCK / 2)),policy=$1"
	start_guest bench -pages "$pages" "-$2" "$mnt/disk" 1
	[ "$1" != rescue ] || tell bench pace 10000
	tell bench "$3"
	before=$(device_read_bytes)
	order bench "$4"
	: >"$work/twice"
	sample_twice
	while_busy bench sample_twice
	storage_reads=$((1000 * ($(device_read_bytes) - before) / BLOCK / misses))
	twice=$(jq -s "1000 * add / length / $((pages * BLOCK / 2)) | round" "$work/twice")
	kill_guest bench
}

compare() { # WORKLOAD WARM_UP_ORDER MEASURED_ORDER
	local kind policy shares
	local -A reads
	[[ $1 == *"${ONLY:-}"* ]] || return 0
	for kind in lru two-lists; do
		printf '%-14s %-10s' "$1" $kind
		shares=()
		for policy in "${policies[@]}"; do
			run "$policy" $kind "$2" "$3"
			reads[$policy]=$storage_reads
			printf ' %9s' "$(tenths $storage_reads)"
			shares+=("$(tenths "$twice")%")
		done
		printf ' %9s' "${shares[@]}"
		echo
		[ "${reads[rescue]}" -le $((reads[frequency] + 20)) ] || worse+=("$1 ($kind)")
	done
}

synthetic() { # WORKLOAD COMMAND BLOCKS ACCESSES_IN_GUEST_SIZES
	compare "$1" "$2 $3 $(($4 * pages))" "$2 $3 $(($4 * pages))"
}

printf '%25s %29s %29s\n' "" "storage reads for 100 misses" "held twice"
printf '%-14s %-10s' workload guest
printf ' %9s' "${policies[@]}" "${policies[@]}"
echo
# Each makes about ten guest sizes of misses to warm up, and as many to be counted.
synthetic "loop 1.25x" loop $((pages * 5 / 4)) 10
synthetic "uniform 1.25x" uniform $((pages * 5 / 4)) 50
synthetic "uniform 2x" uniform $((pages * 2)) 20
synthetic "zipf 4x" zipf $((pages * 4)) 50
if [ $# -gt 0 ]; then
	pages=16384 quarter=$((trace_accesses / 4))
	compare trace "trace 0 $quarter $work/trace" "trace $quarter $((3 * quarter)) $work/trace"
fi
[ ${#worse[@]} = 0 ] || fail "rescue is worse than frequency by more than 2 on: ${worse[*]}"
