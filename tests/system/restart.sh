# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets them
# Sourced after lib.sh by the tests that replace workers.

# Returns once its successor answers.
kill_worker() { # [SIGNAL]
	wait_until 30 find_worker
	kill "-${1:-KILL}" "$worker"
	while [ -e "/proc/$worker" ]; do
		sleep 0.002
	done
	"$root/build/vmcachectl" -m "$mnt" get pool >/dev/null
}

upgrade_worker() {
	"$root/build/vmcachectl" -m "$mnt" upgrade >/dev/null
}

# Verifying writes of many sizes, many at a time, until `stop_load`. Each round has other data.
start_load() { # FILE MEBIBYTES
	rm -f "$work/stop"
	(
		for ((round = 1; ; round++)); do
			fio --name=load --filename="$1" --size="$2m" --rw=randwrite --bssplit=4k/60:64k/30:1m/10 \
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
