#!/bin/bash
# A guest that exits leaves the list and gives back its tracking; its blocks come from storage.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 2048 cache_size=1M
start_holder holder 0 2048
assert_ge "$(status .tracking.pages)" 2000 "tracked pages"
kill_guest holder
wait_until 30 status_is '.guests == [] and .tracking.pages == 0'
assert_device_reads $((7 * MiB)) $((8 * MiB)) "after the exit" pass_through 0 2048
