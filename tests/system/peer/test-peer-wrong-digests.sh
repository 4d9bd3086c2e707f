#!/bin/bash
# A host whose sample shows that a peer's digests are not the storage's forgets them all, and takes
# no more from that peer.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

counted_images
new_image disk 2
new_image later 1
start_cluster 2 shared_storage=yes
read_image 1 disk
read_image 1 later
wait_obtainable 2 later

# Beneath the filesystem, so that the timestamps stay.
random_file "$work/disk" 2
debugfs -R "dump_extents -l disk" "$loop" 2>/dev/null | tr -d '/-' | tail -n +2 |
	while read -r _ _ _ _ first _ place _ length _; do
		slice "$work/disk" $((first * 4096)) $((length * 4096)) |
			put "$loop_file" $((place * 4096))
	done
dd if="$images/disk" bs=1M iflag=direct status=none | cmp - "$work/disk"

read_image 2 disk
assert_eq "$(on 2 status .peer.digests_wrong)" 1 "wrong digests"
wait_until 30 sees 2 1 shunned
assert_eq "$(log_lines 2 'sent a wrong digest')" 1 "log lines"

taken=$(on 2 status .peer.digests_taken)
assert_device_reads $MiB $MiB "another image" read_image 2 later
assert_eq "$(on 2 status .peer.digests_taken)" "$taken" "digests taken"
