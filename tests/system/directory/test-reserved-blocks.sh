#!/bin/bash
# However a user writes, it cannot take the blocks that ext4 keeps for root, and root still can.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

free_mebibytes() {
	sync -f "$images"
	echo $(($(stat -f -c '%f * %S' "$images") / MiB))
}

assert_stopped() { # WHAT COMMAND...
	assert_fails "No space|ENOSPC" as_nobody "${@:2}"
	assert_ge "$(free_mebibytes)" 15 "$1: MiB left for root"
	rm "$mnt/large"
	wait_until 30 has_room
}

has_room() {
	[ "$(free_mebibytes)" -ge 20 ]
}

loop_filesystem "$images" 64M 512 mkfs.ext4 -q -b 4096 -I 256 -m 25
chmod 777 "$images"
random_file "$images/source" 16
fallocate -l $(($(df --output=avail -m "$images" | tail -n 1) - 6))M "$images/filler"
cp "$tools/pages" "$work/"
start_mount

assert_stopped "direct writes" dd if=/dev/zero of="$mnt/large" bs=1M count=16 oflag=direct
assert_stopped "unaligned writes" dd if=/dev/zero of="$mnt/large" bs=100001 count=160
assert_stopped "synchronous writes" dd if=/dev/zero of="$mnt/large" bs=1M count=16 oflag=dsync
assert_stopped fallocate fallocate -l 16M "$mnt/large"
assert_stopped copy_file_range cp "$mnt/source" "$mnt/large"

as_nobody truncate -s 16M "$mnt/large"
answers=$({ echo "map shared" && seq -f "store %.0f x" 0 4096 $((16 * MiB - 1)) && echo sync; } |
	as_nobody "$work/pages" "$mnt/large")
assert_eq "${answers##*$'\n'}" ENOSPC "msync"
assert_ge "$(free_mebibytes)" 15 "a mapping: MiB left for root"

# The threads that wrote for that user are root's again.
dd if="$mnt/source" of="$mnt/root's" bs=1M count=12 oflag=direct status=none
assert_le "$(free_mebibytes)" 6 "MiB left after root's writes"
