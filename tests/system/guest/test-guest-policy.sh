#!/bin/bash
# The policy changes on a live mount, under a guest that goes on looping.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 2560 cache_size=4M
assert_eq "$(status .policy)" rescue "the default"
assert_fails "policy" ctl set policy=random
start_guest looper -pages 2048 "$mnt/disk" 1
tell looper request 4
assert_policy() { # POLICY TURNS_TO_SETTLE AT_LEAST AT_MOST
	ctl set "policy=$1"
	assert_eq "$(status .policy)" "$1" policy
	tell_in_steps looper loop 2560 $(($2 * 2560)) 32
	measure_in_steps looper loop 2560 $((2 * 2560)) 32
	echo "$1: $(tenths "$storage_reads") storage reads for 100 misses"
	assert_ge "$storage_reads" "$3" "$1: storage reads for 1000 misses"
	assert_le "$storage_reads" "$4" "$1: storage reads for 1000 misses"
}

assert_policy lru 1 950 1010
assert_policy rescue 5 0 300
assert_policy frequency 2 550 700
