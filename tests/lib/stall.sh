# shellcheck shell=bash
# Piles up requests on an image whose storage is stalled, and counts them and the worker's threads.
# Sourced after lib.sh.
# shellcheck disable=SC2154 # lib.sh sets them

connections=$work/connections
mkdir "$connections"
mount -t fusectl none "$connections" || skip "fusectl cannot be mounted"
mounts+=("$connections")
pending=()

# Each block of 4 KiB repeats the label and its own offset, so a read can tell whose bytes it got.
labelled_io() { # FILE LABEL randread|randwrite|write FIRST_BLOCK BLOCKS [FIO_OPTION]...
	local verifies=0
	[ "$3" != randread ] || verifies=1
	exec fio --name=labelled --thread --filename="$1" --verify=pattern --verify_pattern="\"$2\"%o" \
		--rw="$3" --offset=$(($4 * 4))k --size=$(($5 * 4))k --bs=4k --direct=1 --invalidate=0 \
		--fallocate=none --ioengine=libaio --iodepth="$5" --do_verify=$verifies --verify_fatal=1 \
		--verify_state_save=0 --output=/dev/null "${@:6}"
}

labelled_file() { # FILE LABEL BLOCKS
	(labelled_io "$1" "$2" write 0 "$3" --iodepth=32 --end_fsync=1)
}

# The command is one that cannot end before the stall does.
start_pending() { # COMMAND...
	"$@" &
	track $!
	pending+=($!)
}

assert_still_pending() {
	local pid
	for pid in "${pending[@]}"; do
		! has_exited "$pid" || fail "a request ended while its storage was stalled"
	done
}

await_pending() {
	local pid
	for pid in "${pending[@]}"; do
		wait_until 60 has_exited "$pid"
		wait "$pid" || fail "a request failed after the stall"
	done
	pending=()
}

# In the background, because a request that the worker has taken cannot be killed.
assert_goes_on() { # WHAT COMMAND...
	"${@:2}" &
	track $!
	await_exit 30 $! || fail "$1: no answer during the stall"
	wait $! || fail "$1: failed during the stall"
}

# By the kernel's count, which includes requests that the worker has not taken. The kernel hands them
# out in order, so an answer to a later request shows that the worker has them all.
mount_has_waiting() { # REQUESTS
	local device
	device=$(findmnt -n -r -o MAJ:MIN --mountpoint "$mnt")
	[ "$(<"$connections/${device#*:}/waiting")" -ge "$1" ]
}

# Call it on a new mount. Helper threads linger after their work, and an idle worker has none.
note_idle_threads() {
	find_worker
	idle_threads=$(cat "/proc/$worker/task/"*/comm 2>/dev/null | grep -cvx helper || true)
	assert_ge "$idle_threads" 1 "threads of the idle worker"
}

# Prints the most threads beyond the idle ones that the worker has during half a second.
extra_threads() {
	local most=$idle_threads threads i
	for ((i = 0; i < 25; i++)); do
		threads=("/proc/$worker/task/"*)
		most=$((${#threads[@]} > most ? ${#threads[@]} : most))
		pause 20
	done
	echo $((most - idle_threads))
}
