#!/bin/bash
# RAM that is added to a running guest is scanned and read as the rest is.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 3072 cache_size=1M
start_holder holder 0 1024 -pages 1024
assert_eq "$(guest_status holder .ram_bytes)" $((4 * MiB)) RAM
tell holder grow 2048
tell holder read 1024 2048
wait_until_held holder 3072
assert_eq "$(guest_status holder .ram_bytes)" $((12 * MiB)) "RAM after growing"
assert_served_by_guests 0 3072 "from old and new RAM"
