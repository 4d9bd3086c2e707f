#!/bin/bash
# Usage: soak.sh [MINUTES]
# Everything together on two hosts: stand-in guests, random and verifying I/O, peers that lend,
# resizes, kills and upgrades. SEED fixes the choices. `make soak` runs it under each sanitizer.
. "$(dirname "$0")/lib/peer.sh"
# shellcheck source=lib/restart.sh
. "$root/tests/lib/restart.sh"

seed=${SEED:-1} end=$((SECONDS + ${1:-20} * 60))
RANDOM=$seed
export ASAN_OPTIONS=log_path=$work/finding TSAN_OPTIONS=log_path=$work/finding UBSAN_OPTIONS=log_path=$work/finding

repeat() { # FUNCTION: with a new seed as its argument, until the end
	for ((round = seed * 100000; SECONDS < end; round++)); do
		"$1" $round >"$work/$1.log" 2>&1 || fail "$* in round $round: $(tail "$work/$1.log")"
	done &
	loads+=($!)
	track $!
}

torture() { # SEED
	"$tools/torture" -s "$1" -n 300 "$work/host1/mnt/torture" "$work/reference"
}

race() { # SEED
	"$tools/race" "$1" 2 "$work/host2/mnt/raced" "$images/raced"
}

# It checks every block that it reads.
guest() { # HOST
	printf 'loop 5000 20000\nzipf 8192 20000\n' | "$tools/guest" -pages 4096 -compressible "$work/host$1/mnt/disk" 1
}
first_guest() {
	guest 1
}
second_guest() {
	guest 2
}

disturb() {
	case $((RANDOM % 12)) in
	0 | 1 | 2) kill_worker ;;
	3 | 4) upgrade_worker ;;
	5 | 6) ctl set "cache_size=$((1 + RANDOM % 24))M" ;;
	7) ctl set "image=disk:limit=$((RANDOM % 2 ? 4 : 1000))M" "image=raced:bypass=$((RANDOM % 2))" ;;
	8) ctl warm "$mnt/disk" ;;
	9) ctl drop ;;
	10) ctl verify "$mnt/disk" ;;
	11)
		stop_peerd "$host"
		start_peerd "$host" lend=16M
		;;
	esac >/dev/null
}

mkdir "$images/torture" "$work/reference"
"$tools/guest" -compressible -create 8192 "$images/disk" 1
cluster 2
for host in 1 2; do
	start_peerd $host lend=16M
	mount_host $host cache_size=12M,shared_storage=yes
done
loads=()
for load in torture race first_guest second_guest; do
	repeat $load
done
while ((SECONDS < end)); do
	sleep "$((RANDOM % 3)).$((RANDOM % 10))"
	host=$((1 + RANDOM % 2))
	on $host disturb
	for load in "${loads[@]}"; do
		((SECONDS >= end)) || ! has_exited "$load" || fail "a load has failed"
	done
done
for load in "${loads[@]}"; do
	wait "$load"
done
for host in 1 2; do
	on $host ctl verify "$work/host$host/mnt" >/dev/null
	on $host status '{supervisor, read_bytes, degraded} | tojson'
	assert_eq "$(on $host status '.index.stale + .peer.wrong_blocks + .storage_errors')" 0 "troubles"
	on $host stop_mount
	stop_peerd $host
done
! cat "$work"/finding* 2>/dev/null || fail "the sanitizer has findings"
! grep -a 'the worker' "$work/daemon.log" | grep -v SIGKILL || fail "a worker has crashed"
echo "passed"
