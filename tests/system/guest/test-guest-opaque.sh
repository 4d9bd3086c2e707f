#!/bin/bash
# A reader whose blocks are not found in its RAM is cached by frequency.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 2560 cache_size=4M
start_guest reader -forgetful "$mnt/disk" 1
tell reader request 16
tell reader loop 2560 $((3 * 2560))
wait_until 30 guest_is reader '.state == "opaque"'
measure reader loop 2560 $((2 * 2560))
assert_le "$storage_reads" 680 "storage reads for 1000 misses"
assert_eq "$(guest_status reader .rescues_made)" 0 rescues
# A scan can come upon a request's blocks before the reader has wiped them.
assert_le "$(guest_status reader .held_bytes)" $((4 * 16 * BLOCK)) "bytes held"
