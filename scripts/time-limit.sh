# shellcheck shell=bash
# A time limit that stretches on a busy machine. Sourced by the test runner and by scripts/vm/boot.

# Makes a process of timeout(1) expire, as its own timer would. Each second counts only by the share
# of a processor that a runnable task gets in it, so the limit bounds the work that a test may do
# and not the load beside it. It leaves a watchdog in $!, which ends soon after that process.
limit_time() { # PID_OF_TIMEOUT SECONDS
	local pid=$1 left_ms=$(($2 * 1000)) processors runnable silence
	processors=$(nproc)
	{
		# Reading a silent pipe takes no child process, which could outlive the watchdog.
		exec {silence}<> <(:)
		while kill -0 "$pid" && ((left_ms > 0)); do
			read -r -t 1 -u "$silence" _ || true
			IFS=' /' read -r _ _ _ runnable _ </proc/loadavg
			runnable=$((runnable - 1)) # this loop is one of them
			left_ms=$((left_ms - 1000 * processors / (runnable > processors ? runnable : processors)))
		done
		((left_ms > 0)) || kill -ALRM "$pid"
	} </dev/null >/dev/null 2>&1 &
}
