#!/bin/bash
# A mount that may not read its guests says so once, and caches by frequency. Root without
# CAP_SYS_PTRACE is refused as another user is, and needs no /dev/fuse that is open to all.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

counted_images
seeded_image disk 1 2560
setpriv --bounding-set -sys_ptrace --inh-caps -sys_ptrace "$bin/vmcachefs" -f "$images" "$mnt" \
	-o "config=/dev/null,state_dir=$state,cache_size=4M,guest_scan=user" 2>"$work/daemon.log" &
daemon_of[$mnt]=$!
wait_until 30 answers

for guest in first second; do
	start_guest $guest -pages 2048 "$mnt/disk" 1
	tell $guest request 16
	tell $guest loop 2560 $((2 * 2560))
	measure $guest loop 2560 2560
	assert_le "$storage_reads" 680 "storage reads for 1000 misses"
done
wait_until 30 grep -q "cannot read guests" "$work/daemon.log"
assert_eq "$(grep -c "cannot read guests" "$work/daemon.log")" 1 "lines in the log"
assert_eq "$(status '[.guests[] | select(.state != "unreadable")] | length')" 0 "readable guests"
assert_eq "$(status .read_bytes.guest)" 0 "bytes from guests"
