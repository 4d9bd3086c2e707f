#!/bin/bash
# What a guest has written is found in its RAM, and served from there in place of the old bytes.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 2048 cache_size=1M
start_holder holder 0 1024
start_guest writer "$mnt/disk" 1
tell writer write 0 2048 2
wait_until_held writer 2048
assert_served_by_guests 0 2048 "written blocks" 2
