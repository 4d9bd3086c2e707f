#!/bin/bash
# Blocking lock requests wait without using up the workers, and a signal ends the wait.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

waiters=80
echo data >"$images/disk"
start_mount
all_wait() { [ "$(cat "$work"/waiter.* | wc -l)" = $waiters ]; }
has_lock() { [[ $(<"$work/waiter.$1") == *ok ]]; }

for kind in ofd posix flock; do
	: >"$work/holder"
	"$tools/locks" open "$mnt/disk" $kind:try:write hold >"$work/holder" &
	holder=$!
	track $holder
	wait_until 10 grep -q ok "$work/holder"
	outcome=$(timeout -s KILL 10 "$tools/locks" open "$mnt/disk" alarm 200 $kind:wait:write)
	assert_eq "$outcome" interrupted "a signal in a $kind wait"

	pids=()
	for ((i = 0; i < waiters; i++)); do
		: >"$work/waiter.$i"
		"$tools/locks" open "$mnt/disk" $kind:try:read $kind:wait:read >"$work/waiter.$i" &
		pids+=($!)
		track $!
	done
	wait_until 20 all_wait
	assert_eq "$(timeout -s KILL 10 cat "$mnt/disk")" data "a read while $kind requests wait"
	assert_eq "$(sort -u "$work"/waiter.*)" busy "$kind requests while the lock is held"

	for pid in "${pids[0]}" $holder; do
		kill -KILL "$pid"
		wait_until 10 has_exited "$pid"
	done 2>/dev/null
	for ((i = 1; i < waiters; i++)); do
		wait_until 20 has_lock $i
		wait "${pids[i]}"
	done
	assert_eq "$(timeout 10 "$tools/locks" open "$images/disk" $kind:wait:write)" ok \
		"a $kind lock after every holder has gone"
done
