#!/bin/bash
# Workers are killed, and then upgraded, under verifying asynchronous writes and a QEMU that holds
# an image. Nothing fails, and no other QEMU gets that image's lock.
# concurrent
# both engines
# timeout: 400
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

kills=${KILLS:-200} upgrades=${UPGRADES:-20}
! sanitized || kills=10 upgrades=4
truncate -s 16M "$images/load"
qemu-img create -q -f qcow2 "$images/held" 16M
start_mount cache_size=8M
hold guest -f qcow2 "$mnt/held"
order guest "write -P 7 0 64k"
locks=$(locked_bytes "$images/held")
[ -n "$locks" ] || fail "QEMU has no locks"

# Behind the mount, so that it also tries while there is no worker.
while [ ! -e "$work/stop" ]; do
	if qemu-io -f qcow2 -c quit "$images/held" 2>/dev/null; then
		touch "$work/intruded"
	fi
	sleep 0.05
done &
track $!
start_load "$mnt/load" 16
for ((i = 0; i < kills + upgrades; i++)); do
	sleep "0.0$((RANDOM % 4))"
	if ((i < kills)); then
		kill_worker
	else
		upgrade_worker
	fi
	! has_exited $load || break
done
stop_load

[ ! -e "$work/intruded" ] || fail "a second QEMU got the lock"
assert_fails 'get "write" lock' qemu-io -f qcow2 -c quit "$mnt/held"
assert_eq "$(locked_bytes "$images/held")" "$locks" "the locked bytes"
order guest "read -P 7 0 64k" "write -P 8 64k 64k"
release guest
wait_until 5 is_unlocked "$images/held"
assert_eq "$(status '.supervisor | "\(.restarts) \(.upgrades)"')" "$kills $upgrades" "restarts and upgrades"
assert_eq "$(status '.degraded | length')" 0 "degraded states"
assert_ge "$(status .write_bytes)" $((16 * MiB)) "bytes written, by all workers together"
assert_same "$mnt/load" "$images/load"
ctl verify "$mnt"
