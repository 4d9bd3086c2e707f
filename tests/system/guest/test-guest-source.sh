#!/bin/bash
# A clone's blocks come from the RAM of the guest that holds them, of whichever kind it is.
# concurrent
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

counted_images
seeded_image disk 1 2048
seeded_image base 1 2048
start_mount cache_size=1M
ctl index "$mnt"
for kind in -mergeable -anonymous -memfd; do
	start_guest holder $kind "$mnt/base" 1
	tell holder request 16
	tell holder read 0 2048
	wait_until_held holder 2048
	assert_eq "$(guest_status holder .state)" holding state
	assert_served_by_guests 0 2048 "RAM $kind"
	kill_guest holder
done
