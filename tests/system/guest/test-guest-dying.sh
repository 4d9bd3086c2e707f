#!/bin/bash
# Guests that die while they are scanned and read neither fail nor stall another's reads.
# concurrent
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 1024 cache_size=1M
start_guest reader -anonymous -pages 16 "$mnt/disk" 1
tell reader request 16
for ((round = 0; round < 4; round++)); do
	start_holder victim 0 1000 -pages 1000
	tell victim pace 1000
	order victim loop 1024 1000000000
	order reader loop 1024 4096
	sleep "0.0$round"
	kill_guest victim
	await reader
	# Far more than a busy machine adds, and far less than waiting for a corpse would.
	assert_le "$slowest_read_us" 2000000 "microseconds for the slowest read"
done
assert_ge "$(status .read_bytes.guest)" $BLOCK "bytes from the victims"
