#!/bin/bash
# Once a writer has closed, no change by another can share its timestamp, even with nothing indexed.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

# Its timestamps move in the clock's ticks on every kernel.
memory_filesystem "$images" ramfs
start_mount
for name in {1..40}; do
	echo old >"$images/$name"
done
sleep 0.1
for name in {1..40}; do
	exec {reader}<"$mnt/$name" {behind}<>"$images/$name"
	truncate -s 8192 "$mnt/$name"
	read -r -u $reader line
	assert_eq "$line" old "file $name at first"
	echo new >&$behind
	read -r line <"$mnt/$name"
	assert_eq "$line" new "file $name"
	exec {reader}<&- {behind}>&-
done
