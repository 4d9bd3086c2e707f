#!/bin/bash
# Debian clones that boot together from a cold cache.
. "$(dirname "$0")/clones.sh"

boot_together() { # WORK CONTENDER
	prepare "$2"
	boot_guests "$@"
	[ ! -v "daemon_of[$mnt]" ] || stop_mount
	rm -f "$images"/clone*
}

one_round() {
	local contenders=(vmcachefs one-guest page-cache)
	[ ${#rivals[@]} = 0 ] || contenders+=(overlays)
	in_turn boot_together boot "${contenders[@]}"
}

each_round one_round
