#!/bin/bash
# Workers are killed and upgraded under racing readers and writers, with a lock request waiting.
# A worker's core dump has nothing of what it has cached.
. "$(dirname "$0")/lib.sh"
# shellcheck source=../../lib/restart.sh
. "$root/tests/lib/restart.sh"

counted_images 32M
start_mount cache_size=2M
touch "$mnt/lock"
"$tools/locks" open "$mnt/lock" ofd:try:write hold >"$work/holder" &
holder=$!
track $holder
wait_until 10 grep -q ok "$work/holder"
"$tools/locks" open "$mnt/lock" ofd:wait:write >"$work/waiter" &
waiter=$!
track $waiter

for ((seed = 1; ; seed++)); do
	"$tools/race" $seed 1 "$mnt/raced" "$images/raced" >/dev/null
	[ ! -e "$work/stop" ] || break
done &
racer=$!
track $racer
for ((i = 1; i <= ${KILLS:-8}; i++)); do
	sleep 0.1
	if ((i % 4)); then
		kill_worker
	else
		upgrade_worker
	fi
done
touch "$work/stop"
wait $racer
assert_eq "$(<"$work/waiter")" "" "the answer to the lock request, while the lock is held"
kill $holder
wait $waiter
assert_eq "$(<"$work/waiter")" ok "the answer to the lock request"
stop_mount

secrets_in_core() { # [COREDUMP_FILTER]
	rm -f "$work/core"
	cat "$mnt/secret" >/dev/null
	cat "$mnt/secret" >/dev/null
	find_worker
	[ $# = 0 ] || echo "$1" >"/proc/$worker/coredump_filter"
	kill_worker TRAP
	[ -s "$work/core" ] || fail "there is no core"
	grep -c "a guest's secret" "$work/core" || true
}
echo "$work/core" >/proc/sys/kernel/core_pattern
echo 0 >/proc/sys/kernel/core_uses_pid
ulimit -c unlimited
for i in {1..300}; do
	echo "a guest's secret, number $i"
done >"$images/secret"
start_mount cache_size=2M
assert_eq "$(secrets_in_core)" 0 "secrets in a core"
assert_ge "$(secrets_in_core 0x33)" 1 "secrets in a core with the kernel's usual filter"
