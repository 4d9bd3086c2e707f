#!/bin/bash
# One guest has two images, and one image two guests, each of which supplies its own part.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 3072 cache_size=1M
seeded_image private 2 512
start_guest both "$mnt/private" 2 "$mnt/disk" 1
tell both request 16
tell both read 0 $((512 + 2048))
start_holder other 1024 2048
wait_until_held both $((512 + 2048))
assert_served_by_guests 0 3072 "from two guests"

kill_guest both
assert_served_by_guests 1024 2048 "what both held, from the one that is left"
