#!/bin/bash
# The threads that the worker adds for 1000 reads of a stalled image, on a block device and on the
# network.
. "$(dirname "$0")/lib.sh"
. "$root/tests/lib/faults.sh"
. "$root/tests/lib/stall.sh"

one_round() {
	serve_indexed vmcachefs disk
	# Checking the index has used the mount, and its threads may linger.
	remount "${OPTIONS:-}"
	note_idle_threads
	if [ "$storage" = network ]; then begin_stall disk; else begin_fault stall; fi
	start_pending labelled_io "$mnt/disk" disk randread 0 1000
	wait_until 30 mount_has_waiting 1000
	assert_goes_on "a request behind the reads" stat --cached=never "$mnt" >/dev/null
	record "$storage-waiting" vmcachefs "{ threads: $(extra_threads) }"
	assert_still_pending
	if [ "$storage" = network ]; then end_stall; else end_fault stall; fi
	await_pending
	withdraw vmcachefs
}

ROUNDS=$LONG_ROUNDS
faulty_images 32M
servers_of[disk]=${server_of[$work/device]}
labelled_file "$images/disk" disk 1000
each_round one_round
use_storage network
labelled_file "$images/disk" disk 1000
each_round one_round
