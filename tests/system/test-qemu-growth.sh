#!/bin/bash
# A qcow2 grows on the source of a migration. The target's asynchronous reads must reach the new end.
. "$(dirname "$0")/qemu.sh"

start_mount
# The extra byte is alone in its page.
for extra in 0 1; do
	qemu-img create -q -f qcow2 "$images/disk" 4M
	io "-f qcow2" "$images/disk" "write 0 64k"
	hold target -f qcow2 -t none -i native "$mnt/disk"
	io --image-opts "driver=qcow2,file.locking=off,file.filename=$images/disk" "write -P 7 1M 1M"
	head -c $extra <(yes) >>"$images/disk"
	# A lock request and nothing else; see test-qemu-migration.sh.
	ask target "truncate nothing"
	assert_eq "$(stat --cached=always -c %s "$mnt/disk")" "$(stat -c %s "$images/disk")" \
		"the size that the kernel knows"
	order target "read -P 7 1M 1M"
	release target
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
