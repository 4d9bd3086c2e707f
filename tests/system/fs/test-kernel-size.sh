#!/bin/bash
# The kernel acts on the size that it knows: it cuts asynchronous reads off there, and truncates the
# file to it after a failed asynchronous write. Neither may cost what was added behind the mount.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

memory_filesystem "$images" tmpfs size=16M
start_mount
size_behind() { stat -c %s "$images/disk"; }

open_guest() { # [lock], which keeps the mount from looking at the file by itself
	letters A "$MiB" >"$images/disk"
	start_client guest "$mnt/disk"
	[ $# = 0 ] || request guest lock
}

# Unlike a plain stat, this does not teach the kernel the size.
kernel_knows() { # SIZE
	local file
	for file in "/proc/${client_pid[guest]}/fd/"*; do
		[ "$(readlink "$file")" != "$mnt/disk" ] || break
	done
	[ "$(stat --cached=always -L -c %s "$file")" = "$1" ]
}

echo "A failed write leaves what was added, whether it is refused, short or failed in one piece"
for failure in "$((2 * MiB)) 100 B:EINVAL" "$((8 * MiB)) 4096 B:ENOSPC" \
	"$((5 * MiB - 4096)) 8192 B:EIO" "$((4 * MiB)) $((2 * MiB)) B:ENOSPC"; do
	open_guest lock
	letters B $((4 * MiB)) >>"$images/disk"
	assert_fails "no space" dd if=/dev/zero of="$images/filler" bs=1M
	request guest "submit ${failure%:*}"
	request guest reap "${failure#*:}"
	rm "$images/filler"
	assert_eq "$(size_behind)" $((5 * MiB)) "the size after ${failure#*:}"
	request guest "read $((5 * MiB - 4096)) 4096" "4096 BB"
	stop_client guest
done

echo "So it does if the file grows between the failure and the kernel's truncation"
open_guest lock
trace_worker writev -e inject=writev:delay_enter=60s
send_request guest "submit $((2 * MiB)) 100 x"
wait_until 10 has_traced 1 writev
letters B "$MiB" >>"$images/disk"
stop_tracing
assert_answer guest 0 "the submission"
request guest reap EINVAL
assert_eq "$(size_behind)" $((2 * MiB)) "the size"
request guest "truncate $MiB"
assert_eq "$(size_behind)" "$MiB" "the size after a truncation that was meant"
stop_client guest

echo "A failed write within the file does not get in the way of a truncation"
open_guest lock
request guest "submit 0 100 x"
request guest reap EINVAL
letters B "$MiB" >>"$mnt/disk"
request guest "truncate $MiB"
assert_eq "$(size_behind)" "$MiB" "the size"
stop_client guest

echo "A stat in the middle of a rewrite does not leave the kernel with an empty file"
for trigger in "lock" "wait" "wait-with-locks" "restart"; do
	if [ $trigger = wait-with-locks ]; then open_guest lock; else open_guest; fi
	: >"$images/disk"
	assert_eq "$(stat -c %s "$mnt/disk")" 0 "the size during the rewrite"
	[ $trigger != restart ] || kill_worker
	letters B "$MiB" >"$images/disk"
	if [ $trigger = lock ]; then request guest lock; else wait_until 10 kernel_knows "$MiB"; fi
	request guest "read 0 4096" "4096 BB"
	stop_client guest
done

echo "Growth is noticed without any request"
open_guest
letters B "$MiB" >>"$images/disk"
wait_until 10 kernel_knows $((2 * MiB))
request guest "read $MiB 4096" "4096 BB"
stop_client guest
