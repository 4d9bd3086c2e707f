#!/bin/bash
# Where the cache cannot be exclusive with a guest, status and doctor give the cause and what helps,
# and the guest needs at most 2 storage reads in 100 more than under policy=frequency.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 20480 cache_size=8M

# The looper's page cache is four fifths of BLOCKS. With a STEP of 0 nothing helps the scans along.
run_loop() { # POLICY BLOCKS STEP GUEST_OPTION...
	ctl set "policy=$1"
	ctl drop
	start_guest looper -pages $(($2 * 4 / 5)) "${@:4}" "$mnt/disk" 1
	tell looper request 16
	if [ "$3" = 0 ]; then
		tell looper loop "$2" $((6 * $2))
		measure looper loop "$2" $((4 * $2))
	else
		tell_in_steps looper loop "$2" $((6 * $2)) "$3"
		measure_in_steps looper loop "$2" $((4 * $2)) "$3"
	fi
}

assert_falls_back() { # STATE ADVICE_PATTERN BLOCKS STEP GUEST_OPTION...
	local baseline
	run_loop frequency "${@:3}"
	baseline=$storage_reads
	kill_guest looper
	run_loop rescue "${@:3}"
	echo "$1: $(tenths "$storage_reads") storage reads for 100 misses," \
		"and $(tenths "$baseline") by frequency"
	assert_eq "$(guest_status looper .state)" "$1" "the state"
	assert_le "$storage_reads" $((baseline + 20)) "$1: storage reads for 1000 misses"
	grep -qE "not exclusive: $2" <<<"$(ctl status)" || fail "status does not say '$2'"
	grep -qzE "not exclusive with looper: $2" <<<"$(ctl doctor || true)" ||
		fail "doctor does not say '$2'"
	kill_guest looper
}

assert_falls_back opaque "what it reads is not found.*O_DIRECT" 5120 512 -forgetful
assert_falls_back erratic "it evicts blocks at no age.*init_on_alloc=0" 5120 512 -random
ctl set scan_cpu=0.1
assert_falls_back outrunning "it reads faster.*raise scan_cpu" 5120 0
ctl set scan_cpu=10 cache_size=1M
assert_falls_back oversized "it holds more blocks.*raise cache_size" 20480 2048
