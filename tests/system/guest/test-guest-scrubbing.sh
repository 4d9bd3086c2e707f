#!/bin/bash
# When room is needed, the blocks that a guest holds go first, though they are the newest.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 4096 cache_size=9M
pass_through 0 1024
start_holder holder 1024 1024
assert_ge "$(guest_status holder .twice_bytes)" $((1000 * BLOCK)) "bytes held twice, with room"

# Frequency alone would refuse these, and recency would evict the first ones.
pass_through 2048 896
count_served cache pass_through 0 1024
assert_ge "$served" 1000 "old blocks still cached"
count_served cache pass_through 2048 896
assert_ge "$served" 850 "new blocks cached"
count_served guest pass_through 1024 1024
assert_ge "$served" 640 "blocks that are left to the guest"
