#!/bin/bash
# A thousand reads that wait for storage take at most 16 threads, on a block device and on a network
# filesystem. They get the right bytes when it answers again.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/faults.sh
. "$root/tests/lib/faults.sh"
# shellcheck source=tests/lib/network.sh
. "$root/tests/lib/network.sh"
# shellcheck source=tests/lib/stall.sh
. "$root/tests/lib/stall.sh"

mount_indexed() {
	labelled_file "$images/cold" cold 1000
	labelled_file "$images/hot" hot 16
	start_mount
	ctl index "$mnt/cold" "$mnt/hot" >/dev/null
	remount
	note_idle_threads
	ctl warm "$mnt/hot" >/dev/null
}

assert_few_threads() { # STORAGE
	local extra
	start_pending labelled_io "$mnt/cold" cold randread 0 1000
	wait_until 30 mount_has_waiting 1000
	assert_goes_on "hits behind the reads" labelled_io "$mnt/hot" hot randread 0 16
	extra=$(extra_threads)
	echo "$1: $extra threads more than the $idle_threads of the idle worker"
	cat "/proc/$worker/task/"*/comm 2>/dev/null | sort | uniq -c | xargs || true
	mount_has_waiting 1000 || fail "$1: reads were answered during the stall"
	assert_le "$extra" 16 "$1: threads for 1000 reads"
}

faulty_images 32M
mount_indexed
begin_fault stall
assert_few_threads "block device"
end_fault stall
await_pending
stop_mount

images=$work/network state=$work/network.state
network_filesystem "$images" 100
mount_indexed
begin_stall cold
assert_few_threads "network filesystem"
echo "reads, writes and flushes that it holds: $(cat "$network/.stall")"
end_stall
await_pending
