#!/bin/bash
# What `make run` does: the demonstration, also when interrupted, and mounting the user's images.
. "$(dirname "$0")/lib.sh"

run=$root/scripts/run
mkdir "$work/tmp"

assert_demo_left_nothing() {
	assert_eq "$(ls -A "$work/tmp")" "" "files left"
	assert_eq "$(grep -F "$work/tmp" /proc/mounts)" "" "mounts left"
	assert_eq "$(pgrep -af "$work/tmp")" "" "processes left"
}

refused() { # TEXT IMAGES MOUNT
	! "$run" "$2" "$3" >"$work/output" 2>&1 || fail "accepted IMAGES='$2' MOUNT='$3'"
	assert_eq "$(wc -l <"$work/output")" 1 "lines of complaint"
	grep -qF "$1" "$work/output" || fail "expected '$1' in: $(<"$work/output")"
}

TMPDIR=$work/tmp "$run" "" "" | tee "$work/output"
assert_eq "$(grep -c 'wrote one and read it back' "$work/output")" 3 "guests that passed"
grep -q '^Read from storage: *[1-9]' "$work/output" || fail "no figure for storage"
# Three guests with nearly the same files can save about two thirds.
assert_ge "$(sed -n 's/^Saved: .*(\([0-9]*\)%)$/\1/p' "$work/output")" 55 "percent saved"
assert_demo_left_nothing

guests_are_running() {
	[ "$(pgrep -cf "^qemu-system.*$work/tmp")" = 3 ]
}
# Ctrl-C signals a whole process group; job control gives the demonstration one of its own.
set -m
TMPDIR=$work/tmp "$run" "" "" >/dev/null &
demo=$!
set +m
track $demo
wait_until 60 guests_are_running
kill -INT -- -$demo
result=0
wait $demo || result=$?
assert_eq $result 130 "status after Ctrl-C"
assert_demo_left_nothing

export MOUNT_OPTIONS=config=/dev/null,state_dir=$state
point="$work/new mount"
mounts+=("$point")
refused "MOUNT is not" "$images" ""
refused "IMAGES is not" "" "$point"
refused "$work/absent" "$work/absent" "$point"
[ ! -e "$point" ] || fail "a failed mount left its mount point behind"

random_file "$images/disk.raw" 1
"$run" "$images" "$point" >"$work/output"
cmp "$point/disk.raw" "$images/disk.raw" || fail "the image differs on the mount"
daemon=$(mnt=$point status .pid)
# The printed commands work as they stand.
mapfile -t commands < <(sed -n 's/^ *sudo //p' "$work/output")
assert_eq ${#commands[@]} 3 "commands printed"
eval "${commands[0]}"
assert_eq "$(mnt=$point status '.images[0].indexed_bytes')" $((1 << 20)) "bytes indexed"
eval "${commands[1]}"
eval "${commands[2]}"
! mountpoint -q "$point" || fail "still mounted"
wait_until 30 has_exited "$daemon"
