#!/bin/bash
# A guest that is stopped still supplies its blocks.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 2048 cache_size=1M
start_holder holder 0 2048
kill -STOP "${pid_of[holder]}"
wait_until 30 grep -q '^State:.T' "/proc/${pid_of[holder]}/status"
assert_served_by_guests 0 2048 "from a stopped guest"
