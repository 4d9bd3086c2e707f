# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets them
# Sourced after lib.sh by the tests that replace or trace workers.

# Returns once its successor answers.
kill_worker() { # [SIGNAL]
	wait_until 30 find_worker
	kill "-${1:-KILL}" "$worker"
	while [ -e "/proc/$worker" ]; do
		sleep 0.002
	done
	"$root/build/vmcachectl" -m "$mnt" get pool >/dev/null
}

await_adoption() {
	wait_until 60 status_is '.cache.adopting | not'
}

upgrade_worker() {
	"$root/build/vmcachectl" -m "$mnt" upgrade >/dev/null
}

is_traced() {
	! grep -qs '^TracerPid:.0$' "/proc/$worker/task/"*/status
}

# Logs the worker's calls to $work/trace, and sets $tracer. The options can delay or fail them.
trace_worker() { # SYSTEM_CALLS [STRACE_OPTION]...
	find_worker
	strace -qq -f -p "$worker" -o "$work/trace" -e "trace=$1" "${@:2}" &
	tracer=$!
	track $tracer
	wait_until 10 is_traced
}

# Calls that were being delayed go on.
stop_tracing() {
	kill -KILL "$tracer"
	wait "$tracer" 2>/dev/null || true
}

traced_calls() { # PATTERN: how many lines of the trace match
	grep -cE -- "$1" "$work/trace" || true
}

has_traced() { # COUNT PATTERN
	[ "$(traced_calls "$2")" -ge "$1" ]
}

# Verifying writes of many sizes, many at a time and under a guest's locks, until `stop_load`. Each
# round has other data.
start_load() { # FILE MEBIBYTES
	rm -f "$work/stop"
	(
		for ((round = 1; ; round++)); do
			GUEST_IMAGE=$1 LD_PRELOAD=$tools/guest_open fio --thread --name=load --filename="$1" \
				--size="$2m" --rw=randwrite --bssplit=4k/60:64k/30:1m/10 \
				--ioengine=libaio --iodepth=16 --direct=1 --verify=crc32c --verify_backlog=64 \
				--verify_fatal=1 --verify_state_save=0 --randseed=$round --output="$work/fio.log" ||
				fail "fio: $(<"$work/fio.log")"
			[ ! -e "$work/stop" ] || break
		done
	) &
	load=$!
	track "$load"
}

stop_load() {
	touch "$work/stop"
	wait "$load"
}
