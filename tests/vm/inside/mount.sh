#!/bin/bash
# The mount tracks guests through either scanner, and serves reads from their RAM without undoing
# what KSM has merged.
. "$(dirname "$0")/lib.sh"
# shellcheck source=../../lib/guest.sh
. "$root/tests/lib/guest.sh"

blocks=2048 ksm=/sys/kernel/mm/ksm

# Of the two guests whose pages are merged.
proportional_kibibytes() {
	awk '$1 == "Pss_Anon:" { sum += $2 } END { print sum }' \
		"/proc/${pid_of[first]}/smaps_rollup" "/proc/${pid_of[second]}/smaps_rollup"
}

twins_are_merged() {
	[ "$(<"/proc/${pid_of[second]}/ksm_merging_pages")" -ge $blocks ]
}

start_reader() { # GUEST
	start_guest "$1" -pages $((2 * blocks)) "$mnt/disk" 1
	tell "$1" request 32
	tell "$1" read 0 $blocks
}

exercise() { # EXPECTED_SCANNER
	local before
	start_mount cache_size=16M
	start_reader first
	start_reader second
	# Under emulation, scans are so costly that the mount would put off the last one for minutes.
	ctl scan
	wait_until_held first $blocks
	assert_eq "$(guest_status first .scanner)" "$1" "the scanner"

	echo 1 >$ksm/run
	wait_until 30 twins_are_merged
	# Or it would mend a broken merge.
	echo 0 >$ksm/run
	before=$(proportional_kibibytes)

	# An idle guest is not scanned.
	tell first read $blocks 256
	ctl scan
	wait_until 30 guest_is first ".merged_bytes >= $blocks * $BLOCK * 0.98"
	ctl drop
	assert_device_reads 0 $((blocks * BLOCK / 20)) "$1 scanner, third guest" start_reader third
	assert_ge "$(status .read_bytes.guest)" $((blocks * BLOCK * 95 / 100)) "bytes from guests' RAM"
	# The blocks just read take 1024 KiB; undone merges would take 8192 more.
	assert_le "$(proportional_kibibytes)" $((before + 1024 + 256)) "the twins' proportional KiB"

	# Their pages are still on record as the next guest asks for them.
	ctl drop
	start_guest last -pages $((2 * blocks)) "$mnt/disk" 1
	order last read 0 $blocks
	kill_guest first
	kill_guest second
	kill_guest third
	await last
	kill_guest last
	stop_mount
}

echo 2000 >$ksm/pages_to_scan
counted_images 32M
seeded_image disk 1 $((blocks + 256))

load_module
exercise module
unload_module
exercise user
