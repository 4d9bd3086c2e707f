#!/bin/bash
# With shared_storage=yes, a host that has never read an image takes its digests from a peer that
# has computed them. It passes none on, and takes none for an image that has changed.
# concurrent
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

size=$((8 * MiB))
counted_images
new_image disk 8
start_cluster 3
read_image 1 disk
wait_obtainable 2 disk
wait_obtainable 3 disk

on 2 ctl set shared_storage=yes >/dev/null
assert_device_reads 4096 $((size / 20 - metadata_slack)) "the second host" read_image 2 disk
assert_le "$(on 2 indexed_bytes disk)" $((size / 20)) "bytes in the second host's index"

on 3 ctl set shared_storage=yes >/dev/null
assert_device_reads 4096 $((size / 20 - metadata_slack)) "the third host" read_image 3 disk 64K

# Only the second host is left to ask, and all it has computed is its sample. The first may have
# been revoked, so a reload drops the digests that it has told.
stop_peerd 1
on 3 ctl drop >/dev/null
has_forgotten() {
	local before
	before=$(on 3 status .peer.digests_taken)
	slice "$work/host3/mnt/disk" 0 $((64 * KiB)) >/dev/null
	on 3 status_is ".peer.digests_taken < $before + 8"
}
! has_forgotten || fail "the digests were gone before the reload"
reload 3
wait_until 30 has_forgotten
assert_device_reads $((size * 9 / 10)) $size "without the first host" read_image 3 disk

# By default no digest is taken, and with the setting none of an image that has changed since.
start_peerd 1
for name in unshared changed; do
	new_image $name 1
	read_image 1 $name
done
wait_obtainable 2 changed
on 2 ctl set shared_storage=no >/dev/null
assert_device_reads $MiB $MiB "with shared_storage=no" read_image 2 unshared
on 2 ctl set shared_storage=yes >/dev/null
head -c 4096 /dev/urandom | put "$work/changed" 40960
slice "$work/changed" 40960 4096 | put "$images/changed" 40960 oflag=direct
# While the change is fresh, nobody would be asked at all.
sleep 0.1
read_image 2 changed
