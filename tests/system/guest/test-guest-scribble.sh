#!/bin/bash
# A guest that rewrites its pages while they are rescued and served causes no wrong byte. The
# stand-ins check all that they read.
# concurrent
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 2560 cache_size=4M
start_holder scribbler 0 2048 -pages 2048
tell scribbler scribble
tell scribbler request 4

before=$(device_read_bytes)
count_served guest pass_through 0 2048
refused=$((($(device_read_bytes) - before) / BLOCK))
echo "$served blocks came from the guest, and $refused from storage in their place"
# Half of its pages are right at any time. One outcome alone would prove nothing.
assert_ge "$served" 128 "blocks served from the guest"
assert_ge $refused 128 "blocks that the guest could not supply"

order scribbler loop 2560 $((4 * 2560))
while_busy scribbler pass_through 0 2560
ctl status
assert_ge "$(guest_status scribbler .rescues_made)" 1 "rescues"
kill_guest scribbler
pass_through 0 2560
