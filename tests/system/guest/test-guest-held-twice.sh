#!/bin/bash
# Little of the cache is also in a guest that loops, where with policy=lru all of it is.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 5120 cache_size=8M

declare -A twice
for policy in rescue lru; do
	ctl set policy=$policy cache_size=8M guest_scan=auto
	ctl drop
	start_guest looper "$mnt/disk" 1
	tell looper request 16
	tell_in_steps looper loop 5120 $((3 * 5120)) 32
	ctl scan
	reported=$(($(guest_status looper .twice_bytes) / BLOCK))
	wait_until_held looper 4096

	# Counted without the mount's help: with room to spare, reading evicts nothing.
	ctl set guest_scan=off policy=frequency cache_size=64M
	count_served cache pass_through 1024 4096
	twice[$policy]=$((1000 * served / 2048))
	echo "$policy: $(tenths "${twice[$policy]}")% of the cache is held twice"
	assert_le $((reported > served ? reported - served : served - reported)) 100 \
		"$policy: the error of $reported blocks in status"
	kill_guest looper
done
assert_le "${twice[rescue]}" 50 "thousandths held twice"
assert_ge "${twice[lru]}" 850 "thousandths held twice with lru"
