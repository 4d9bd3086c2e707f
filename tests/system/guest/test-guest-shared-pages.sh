#!/bin/bash
# Pages that a guest shares stay shared when they are scanned and served. The kernel unshares those
# of a fork just as it does KSM's, so the machine's KSM settings can be left alone.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 4096 cache_size=1M
proportional_kibibytes() {
	awk '$1 == "Pss_Anon:" { print $2 }' "/proc/${pid_of[holder]}/smaps_rollup"
}

start_holder holder 0 3072
private=$(proportional_kibibytes)
tell holder fork
shared=$(proportional_kibibytes)
assert_le "$shared" $((private * 6 / 10)) "KiB after the fork"

assert_served_by_guests 0 3072 "shared since the last scan"
scans=$(guest_status holder .scans)
tell holder read 3072 128
wait_until 30 guest_is holder ".scans > $scans"
wait_until_held holder 3200
assert_served_by_guests 0 3072 "shared at the last scan"
# The new pages are its own, and so are those of its stack and lists that it has written to.
assert_le "$(proportional_kibibytes)" $((shared + 128 * 4 + 64)) "KiB after scans and reads"
