#!/bin/bash
# A guest whose memory does not answer, as when it is locked, holds up no other's read. It is asked
# again once it does answer.
# concurrent
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"

command -v strace >/dev/null || skip "strace is not installed"
mount_seeded_disk 2048 cache_size=1M,guest_scan=user
start_holder holder 0 2048
start_guest reader -anonymous -pages 64 "$mnt/disk" 1
tell reader request 64

# No process can be made to hold its memory's lock at will, so the call that would wait is held.
strace -f -p "$(status .pid)" -o /dev/null -e trace=process_vm_readv \
	-e inject=process_vm_readv:delay_enter=60s 2>"$work/strace.log" &
tracer=$!
track $tracer
wait_until 30 grep -qs attached "$work/strace.log"
count_served guest tell reader read 0 2048
assert_eq "$served" 0 "blocks from the stalled guest"
assert_le "$slowest_read_us" 2000000 "microseconds for the slowest read"

kill $tracer
wait $tracer || true
is_asked_again() {
	count_served guest tell reader read 1024 64
	[ "$served" -gt 0 ]
}
wait_until 10 is_asked_again
assert_served_by_guests 0 2048 "after the stall"
