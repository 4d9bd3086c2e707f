#!/bin/bash
# fallocate, ftruncate, O_TRUNC and copy_file_range reach the file, and no old digest outlives them.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

# Both files are on one known filesystem, so that their allocation can be compared.
loop_filesystem "$images" 128M 512 mkfs.ext4 -q -b 4096
twin=$images/twin.raw
random_file "$work/original" 4
random_file "$images/source.raw" 4
start_mount

# Runs COMMAND FILE on a fully cached image and on a plain twin. CALL is a pattern for the system
# call that must succeed on the mount, since QEMU would fall back to writing zeros.
check() { # CALL COMMAND...
	local call=$1
	shift
	rm -f "$mnt/disk.raw" "$twin"
	cp "$work/original" "$mnt/disk.raw"
	cp "$work/original" "$twin"
	warm "$mnt/disk.raw" 4
	strace -ff -o "$work/trace" -e trace=fallocate,ftruncate,copy_file_range,openat \
		"$@" "$mnt/disk.raw" >/dev/null
	grep -qE "$call.* = [0-9]+$" "$work"/trace.* || fail "$*: no successful $call"
	rm "$work"/trace.*
	"$@" "$twin" >/dev/null
	! cmp -s "$twin" "$work/original" || fail "$*: changed nothing, so this proves nothing"
	assert_twins disk.raw "$twin" "$*"
	assert_eq "$(stat -c %b "$mnt/disk.raw")" "$(stat -c %b "$twin")" "$*: allocated sectors"
}

check 'fallocate.*PUNCH_HOLE' qemu-io -f raw -d unmap -c "discard 1M 1M"
check 'fallocate.*PUNCH_HOLE' qemu-io -f raw -t none -d unmap -c "write -z -u 4608 9216"
check 'fallocate.*ZERO_RANGE' qemu-io -f raw -t none -c "write -z 512 2M"
check 'fallocate\([0-9]+, 0,' qemu-io -f raw -c "truncate -m falloc 6M"
check 'ftruncate' qemu-io -f raw -c "truncate 1049088" -c "truncate 4M"
# shellcheck disable=SC2016
check 'ftruncate' sh -c 'qemu-img create -f raw "$0" 4M'
check 'copy_file_range' qemu-img convert -C -n -f raw -O raw "$mnt/source.raw"
# This QEMU empties a file with ftruncate; the shell supplies the O_TRUNC of older ones.
# shellcheck disable=SC2016
check 'O_TRUNC' sh -c ': >"$0" && qemu-img resize -f raw "$0" 4M'
stop_mount
