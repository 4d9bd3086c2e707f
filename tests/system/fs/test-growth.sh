#!/bin/bash
# The kernel cuts asynchronous reads off at the size that it knows. So when an image has grown on
# the source of a migration, the target's kernel must know by the time that QEMU has its lock.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

start_mount
# The second size leaves the last byte alone in its page.
for size in $((2 * MiB)) $((2 * MiB + 1)); do
	random_file "$images/disk" 1
	exec {target}<"$mnt/disk"
	head -c $((size - MiB)) /dev/urandom >>"$images/disk"
	flock -s $target
	assert_eq "$(stat --cached=always -c %s - <&$target)" $size "the size that the kernel knows"
	exec {target}<&-
	assert_same "$mnt/disk" "$images/disk"
done

# Growth that a truncation has overtaken must not move the next append.
exec {reader}<"$mnt/disk"
head -c "$MiB" /dev/zero >>"$images/disk"
: >"$mnt/disk"
exec {writer}>>"$mnt/disk"
echo one >&$writer
cat <&$reader >/dev/null
echo two >&$writer
exec {reader}<&- {writer}>&-
assert_eq "$(xargs <"$images/disk")" "one two" "the appended lines"
assert_eq "$(stat -c %s "$images/disk")" 8 "the size"
