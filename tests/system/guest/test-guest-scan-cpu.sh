#!/bin/bash
# The scans of all guests together stay within scan_cpu, however fast those evict.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 10240 cache_size=4M,scan_cpu=2
for guest in first second; do
	start_guest $guest "$mnt/disk" 1
	tell $guest request 16
	tell $guest loop 10240 4096
done
totals() {
	status '"\([.guests[].scans] | add) \([.guests[].scan_cpu_us] | add)"'
}

started=${EPOCHREALTIME/[.,]/}
read -r scans_before cost_before < <(totals)
for guest in first second; do
	tell $guest pace 20000
	order $guest loop 10240 50000
done
await first
await second
read -r scans cost < <(totals)
elapsed=$((${EPOCHREALTIME/[.,]/} - started))
scans=$((scans - scans_before)) cost=$((cost - cost_before))
echo "$scans scans took $cost of $elapsed microseconds"
assert_ge "$scans" 2 scans
# A scan is paid for once it has run, so each guest can be one ahead.
assert_le "$cost" $((elapsed * 2 / 100 + 2 * cost / scans)) "microseconds of scanning"
