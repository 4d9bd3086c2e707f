#!/bin/bash
# With the module's reports a guest's RAM is not searched, and blocks are saved as they are evicted.
# Without them, for whatever reason, the mount searches, and doctor says why.
. "$(dirname "$0")/lib.sh"
# shellcheck source=../../lib/guest.sh
. "$root/tests/lib/guest.sh"

pages=1024 blocks=1280

assert_doctor_says() { # VERDICT PATTERN
	local finding
	finding=$(gojq -r '.findings[] | select(.check == "addresses") | "\(.verdict) \(.detail)"' \
		<<<"$(ctl doctor --json || true)")
	[[ $finding =~ ^$1\ .*$2 ]] || fail "doctor says '$finding', and not '$1 $2'"
}

# A guest is discovered by its first request, which therefore has no report.
start_known_guest() { # GUEST OPTION...
	start_guest "$1" -pages $pages "${@:2}" "$mnt/disk" 1
	tell "$1" read 0 1
	ctl scan
	searched=$(guest_status "$1" .searched_bytes)
	tell "$1" request 32
}

assert_not_searched() { # GUEST
	ctl scan
	assert_eq "$(guest_status "$1" .searched_bytes)" "$searched" "bytes searched"
}

assert_found_by_search() { # WHAT
	start_known_guest holder -other $pages -piece 1
	tell holder read 0 $pages
	ctl scan
	assert_eq "$(guest_status holder .held_bytes)" $((pages * BLOCK)) "$1: bytes held"
	assert_ge "$(guest_status holder .searched_bytes)" $((searched + pages * BLOCK / 2)) \
		"$1: bytes searched"
}

stop_and_unload() { # GUEST
	kill_guest "$1"
	stop_mount
	unload_module
}

load_module
counted_images 32M
seeded_image disk 1 $blocks
start_mount cache_size=2M
ctl index "$mnt" >/dev/null

# Nothing is forecast here, so the guest runs at its own speed.
ctl drop
start_known_guest looper -no-zeroing -other $((3 * pages)) -piece 1
tell looper loop $blocks $((2 * blocks))
measure looper loop $blocks $((2 * blocks))
echo "a guest that does not zero: $(tenths "$storage_reads") storage reads for 100 misses"
assert_le "$storage_reads" 20 "storage reads for 1000 misses"
assert_not_searched looper
assert_eq "$(guest_status looper .twice_bytes)" 0 "bytes held twice"
assert_doctor_says ok "reports where"
kill_guest looper

ctl drop
start_known_guest looper -other $((3 * pages)) -piece 1
tell looper request 8
tell_in_steps looper loop $blocks $((3 * blocks)) 64
measure_in_steps looper loop $blocks $blocks 64
echo "a guest that zeroes: $(tenths "$storage_reads") storage reads for 100 misses"
assert_le "$storage_reads" 150 "storage reads for 1000 misses"
assert_not_searched looper
kill_guest looper

# The module cannot be unloaded while the mount uses it, and can as soon as that lets go.
start_known_guest looper -no-zeroing
order looper loop $blocks 1000000000
for _ in 1 2 3; do
	wait_until 30 status_is '.address_reports.state == "on"'
	! rmmod vmcache_scrubber 2>/dev/null || fail "unloaded while the mount uses it"
	ctl set guest_scan=user
	wait_until 30 rmmod vmcache_scrubber 2>/dev/null
	wait_until 30 guest_is looper '.scanner == "user"'
	load_module
	ctl set guest_scan=auto
done
wait_until 30 status_is '.address_reports.state == "on"'
kill -0 "${pid_of[looper]}" || fail "the guest has met a wrong byte"
stop_and_unload looper

load_module ring_size=4
start_mount cache_size=2M
assert_found_by_search "a full ring"
assert_doctor_says warning "ring was full"
stop_and_unload holder

insmod /no_symbol.ko
start_mount cache_size=2M
assert_found_by_search "no symbol"
assert_eq "$(guest_status holder .scanner)" module "the scanner"
assert_doctor_says warning "cannot probe"
stop_and_unload holder

# A mount without CAP_SYS_PTRACE may not use the module, and learns no address from it.
load_module
setpriv --bounding-set -sys_ptrace --inh-caps -sys_ptrace "$bin/vmcachefs" -f "$images" "$mnt" \
	-o "config=/dev/null,state_dir=$state,cache_size=2M" 2>>"$work/daemon.log" &
daemon_of[$mnt]=$!
wait_until 30 answers
start_known_guest holder
tell holder read 0 $pages
assert_eq "$(guest_status holder .state)" unreadable "the state without the capability"
assert_eq "$(status .address_reports.state)" unused "reports without the capability"
stop_and_unload holder
