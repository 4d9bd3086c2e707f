#!/bin/bash
# Whatever is done to the files of the disk tier, reads are right, and one line is logged.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/tier.sh
. "$root/tests/lib/tier.sh"

counted_images
healthy_tier_disk
new_disk disk 12
fio --name=write --filename="$work/soft" --size=8m --bs=1m --rw=write --refill_buffers \
	--buffer_compress_percentage=50 --buffer_compress_chunk=4k --output=/dev/null
cat "$work/soft" >>"$work/disk"
add_image "$work/disk" disk
mount_with_tier 48M
fill_with disk
stop_mount
cp -a "$tier" "$work/sound"

# Damages a sound tier, reads through it, and checks that it has healed.
survives() { # WHAT MOST_FROM_STORAGE COMMAND...
	rm -rf "$tier" "$work/daemon.log"
	cp -a "$work/sound" "$tier"
	"${@:3}"
	mount_with_tier 48M
	assert_device_reads 4096 "$2" "$1" fill_with disk
	assert_eq "$(tier_log_lines)" 1 "$1: lines in the log"
	is_troubled "lost blocks" || fail "$1: status shows no trouble"
	ctl drop >/dev/null
	assert_device_reads 0 0 "$1, once more" read_disk disk
	stop_mount
}
swap_segments() {
	cat <(slice "$work/sound/blocks" $((4 * MiB)) $((4 * MiB))) \
		<(slice "$work/sound/blocks" 0 $((4 * MiB))) | put "$tier/blocks" 0
}
set_version() {
	printf '\2' | put "$tier/contents" 16
}

seed=${SEED:-1}
survives "flipped bytes" $((100 * 4096)) "$tools/scribble" "$tier/blocks" "$seed" 100 1
survives "overwritten pages" $((150 * 4096)) "$tools/scribble" "$tier/blocks" "$seed" 50 4096
survives "a damaged header" $((7 * MiB)) "$tools/scribble" "$tier/contents" "$seed" 1 8 16384 32
survives "a damaged entry" $((7 * MiB)) "$tools/scribble" "$tier/contents" "$seed" 1 8 16384 2000
survives "damage all over" $((20 * MiB)) "$tools/scribble" "$tier/contents" "$seed" 200 64
survives "misplaced segments" $((8 * MiB)) swap_segments
survives "another version" $((4 * MiB)) set_version
survives "short blocks" $((15 * MiB)) truncate -s 5M "$tier/blocks"
survives "short contents" $((16 * MiB)) truncate -s 20000 "$tier/contents"
survives "no blocks" $((20 * MiB)) rm "$tier/blocks"
survives "no contents" $((20 * MiB)) rm "$tier/contents"

# The same while it is mounted.
rm "$work/daemon.log"
mount_with_tier 48M
rm "$tier/blocks"
wait_until 30 is_troubled "lost blocks"
fill_with disk
remount_with_tier 48M
assert_device_reads 0 0 "after a deleted file was replaced" read_disk disk
assert_eq "$(tier_log_lines)" 1 "lines in the log"
rm -r "$tier"
wait_until 30 status_is '.disk.state == "unusable"'
assert_device_reads $((19 * MiB)) $((20 * MiB)) "without the directory" read_disk disk
assert_eq "$(tier_log_lines)" 2 "lines in the log"
