#!/bin/bash
# Debian clones that boot together after a restart of the mount, with a disk tier.
. "$(dirname "$0")/clones.sh"

settings+=,disk_cache=$work/tier,disk_cache_size=512M

one_round() {
	count=1 prepare vmcachefs
	boot_guests first-boot vmcachefs
	stop_mount
	rm "$images"/clone*

	prepare vmcachefs
	boot_guests new-clones vmcachefs
	remount "$settings"
	boot_guests killed-clones vmcachefs
	stop_mount
	rm -r "$images"/clone* "$work/tier"
}

each_round one_round
