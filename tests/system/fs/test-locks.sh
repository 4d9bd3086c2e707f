#!/bin/bash
# OFD, POSIX and flock locks behave as on a plain file, and reach the backing file.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

touch "$images/disk" "$work/plain"
start_mount

# The plain file shows that the expectation is the kernel's own behaviour.
expect() { # OUTCOMES STEP...: "again" and "reader" open the file, "behind" its backing file
	local pair step steps
	for pair in "$work/plain:$work/plain" "$mnt/disk:$images/disk"; do
		steps=()
		for step in again "${@:2}"; do
			case $step in
			again) steps+=(open "${pair%:*}") ;;
			reader) steps+=(open-read "${pair%:*}") ;;
			behind) steps+=(open "${pair#*:}") ;;
			*) steps+=("$step") ;;
			esac
		done
		assert_eq "$("$tools/locks" "${steps[@]}" | xargs)" "$1" "${steps[*]}"
	done
}

for other in again behind; do
	expect "ok free read:100:1 ok busy ok" ofd:try:read:100:1 ofd:test:write:100:1 \
		$other ofd:test:write:0:0 ofd:try:read:100:1 ofd:try:write:100:1 ofd:try:write:101:1
	expect "ok ok ok write:6:4" ofd:try:write:0:10 ofd:try:none:4:2 \
		$other ofd:try:write:4:2 ofd:test:read:5:0
	expect "ok write:200:0" ofd:try:write:200:0 $other ofd:test:read:1000000000000:1
	expect "ok busy" ofd:try:write:0:1 dup close $other ofd:try:write:0:1
	expect "ok busy" posix:try:write:0:1 $other ofd:try:write:0:1
	expect "ok ok busy" flock:try:read $other flock:try:read flock:try:write
	expect "ok ok ok" flock:try:write flock:try:none $other flock:try:write
done
for kind in ofd posix flock; do
	expect "ok ok" $kind:try:write close again $kind:try:write
done
expect "ok busy read:5:1" behind ofd:try:read:5:1 use 0 ofd:try:write:0:0 posix:test:write:0:0
expect "ok busy" behind flock:try:write use 0 flock:try:read

# POSIX locks belong to the process, and go with its first close of the file.
expect "ok free ok" posix:try:write:0:1 again posix:test:write:0:1 posix:try:write:0:1
expect "ok ok" posix:try:write:0:1 again close again ofd:try:write:0:1
# Those that it took through a read-only open stay when it goes on to lock through a writable one.
expect "ok ok ok ok read:0:2 read:4:1 write:5:1 read:6:0 free" reader posix:try:read:0:0 \
	posix:try:none:2:2 use 0 posix:try:write:5:1 behind ofd:try:write:2:2 ofd:test:write:0:1 \
	ofd:test:write:4:1 ofd:test:write:5:1 ofd:test:write:9:1 ofd:test:read:0:5

# QEMU hands an image over like this. close() does not wait for the mount to drop the first open's
# locks, and here a child makes that late, so the unlock must wait.
assert_eq "$("$tools/locks" open "$mnt/disk" ofd:try:read:201:1 linger 200 open-read "$mnt/disk" \
	ofd:try:read:201:1 use 0 close use 1 ofd:try:none:201:1 open "$images/disk" ofd:test:write:0:0 |
	xargs)" "ok ok ok free" "the locks that the next host finds"
