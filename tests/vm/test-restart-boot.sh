#!/bin/bash
# A real guest boots, writes and checks its writes while workers are killed and upgraded.
. "$(dirname "$0")/lib.sh"
# shellcheck source=../lib/restart.sh
. "$root/tests/lib/restart.sh"

kernel=$("$vm/kernel")
"$vm/initramfs" "$kernel" "$vm/guest/from-disk.sh" "$work/initramfs"
"$vm/small-images" "$images" guest.qcow2
start_mount
"$vm/boot" -d "$mnt/guest.qcow2,aio=native" "$kernel" "$work/initramfs" "$work/console" &
guest=$!
track $guest
for ((i = 1; i < 10000; i++)); do
	! has_exited $guest || break
	sleep 0.1
	if ((i % 5)); then
		kill_worker
	else
		upgrade_worker
	fi
done
wait $guest || fail "the guest failed"
echo "$((i - 1)) workers were replaced"
assert_ge "$(status .supervisor.restarts)" 3 restarts
! grep -a 'I/O error' "$work/console" || fail "the guest saw an error"
ctl verify "$mnt"
stop_mount
assert_guest_wrote "$images/guest.qcow2"
