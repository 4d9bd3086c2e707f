#!/bin/bash
# Tracking takes at most 48 bytes a page, and the blocks make room for it inside cache_size.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 24576 cache_size=8M
start_holder holder 0 24576 -pages 24576
snapshot=$(ctl status --json)
read -r pages tracking data total < <(jq -r \
	'"\(.tracking.pages) \(.tracking.bytes) \(.cache.data_bytes) \(.cache.bytes)"' <<<"$snapshot")
echo "$tracking bytes track $pages pages"
assert_ge "$pages" 24000 "tracked pages"
assert_le "$pages" 24576 "tracked pages"
assert_le "$tracking" $((48 * pages)) "bytes of tracking"
assert_ge "$total" $((data + tracking)) cache.bytes
assert_le "$total" $((8 * MiB)) cache.bytes
