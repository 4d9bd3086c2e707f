#!/bin/bash
# Neither scans nor reads fault in a page that the guest has never used or has given back.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 2048 cache_size=1M
# Reading an absent private page would map the zero page, which pagemap alone shows.
present_pages() {
	local start
	start=$(awk '/^[0-9a-f]+-/ { split($1, range, "-") }
		$1 == "Size:" && $2 == 32768 { print range[1] }' "/proc/${pid_of[holder]}/smaps")
	slice "/proc/${pid_of[holder]}/pagemap" $((0x$start * 8 / BLOCK)) $((8192 * 8)) |
		od -An -v -tx8 -w8 | grep -c '^ [89a-f]'
}

for kind in -mergeable -memfd; do
	start_holder holder 0 2048 -pages 8192 $kind
	assert_eq "$(present_pages)" 2048 "$kind: pages present after a scan"
	# The mount learns of this only by a scan, and an idle guest gets none.
	tell holder balloon 7168
	pass_through 0 2048
	assert_eq "$(present_pages)" 1024 "$kind: pages present after reads"
	kill_guest holder
done
