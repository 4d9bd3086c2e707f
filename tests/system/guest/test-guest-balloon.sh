#!/bin/bash
# Pages that go into a balloon stop counting as held, and count again once they are back in use.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 4096 cache_size=1M
start_holder holder 0 2048 -pages 2048
tell holder balloon 1024
tell holder read 2048 16
wait_until_held holder 1024
assert_device_reads $((3 * MiB)) $((4 * MiB)) "what the balloon took" pass_through 1024 1024

tell holder balloon 0
tell holder read 3072 1024
wait_until_held holder 2048
assert_served_by_guests 3072 1024 "from pages that came back"
