#!/bin/bash
# A guest is shown by QEMU's name for it, or else its program's. A small process is no guest.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

mount_seeded_disk 64 cache_size=4M
assert_named() { # NAME ARGUMENT...
	start_unnamed_guest named "${@:2}" "$mnt/disk" 1
	tell named read 0 64
	wait_until 30 guest_is named '.scans > 0'
	assert_eq "$(guest_status named .name)" "$1" "the name for '${*:2}'"
	grep -qF "$1" <<<"$(ctl status)" || fail "plain status does not show $1"
}

start_guest small -anonymous -pages 2048 "$mnt/disk" 1
tell small read 0 64
assert_named web-1 -name web-1
assert_named database -name guest=database,debug-threads=on
assert_named guest
assert_eq "$(status '.guests | length')" 3 guests
