#!/bin/bash
# A host serves its peers from its disk tier, also after a remount and a restart of peerd.
# concurrent
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

counted_images
new_image disk 12
with_tier=cache_size=1M,disk_cache=$work/tier,disk_cache_size=32M
start_cluster 2
on 1 stop_mount
mount_host 1 "$with_tier"
learn_digests 2
on 1 ctl warm --disk "$work/host1/mnt/disk" >/dev/null
assert_served_by_peers 2 disk "new blocks"

on 1 stop_mount
mount_host 1 "$with_tier"
assert_served_by_peers 2 disk "after a remount"
stop_peerd 1
start_peerd 1
assert_served_by_peers 2 disk "after a restart of peerd"
assert_eq "$(on 1 status .cache.blocks)" 0 "blocks in the first host's RAM"

asks_nobody() {
	local before
	before=$(peer_row 2 1 .asked_blocks)
	obtainable 2 disk >/dev/null
	[ "$(peer_row 2 1 .asked_blocks)" = "$before" ]
}
on 2 ctl drop >/dev/null
on 1 ctl drop --disk >/dev/null
wait_until 30 asks_nobody

offers_one_segment() {
	local count
	count=$(obtainable 2 disk)
	((count >= 1024 && count < 1100))
}
on 1 stop_mount
mount_host 1 "$with_tier,disk_cache_shared=5M"
on 1 ctl warm --disk "$work/host1/mnt/disk" >/dev/null
wait_until 30 offers_one_segment
