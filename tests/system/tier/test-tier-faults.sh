#!/bin/bash
# A tier's disk that is full, stalled, failing or missing costs misses, and holds up no read.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/tier.sh
. "$root/tests/lib/tier.sh"
# shellcheck source=tests/lib/faults.sh
. "$root/tests/lib/faults.sh"
# shellcheck source=tests/lib/stall.sh
. "$root/tests/lib/stall.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

counted_images
new_disk disk 8
new_disk large 40
mkdir "$work/ssd"
tier=$work/ssd/tier
fresh_log() {
	: >"$work/daemon.log"
}

# Full: it leaves the filesystem some room, and goes on with the segments that it has.
images=$work/ssd loop='' counted_images 32M
mount_with_tier 64M
fill_with large
is_troubled "out of space" || fail "status does not show the full disk"
assert_eq "$(tier_log_lines)" 1 "lines in the log for a full disk"
assert_ge "$(df --output=avail -B1 "$work/ssd" | tail -n 1)" $MiB "free space"
ctl warm --disk "$mnt/disk" >/dev/null
ctl drop >/dev/null
assert_device_reads 0 0 "a warmed image in the full tier" read_disk disk
stop_mount
umount "$work/ssd"

images=$work/ssd loop='' faulty_images 96M
before_cleanup="rm -f $faults/stall"
mount_with_tier 64M
fill_with disk

# Stalled, first for reads and then for writes too.
fresh_log
ctl drop >/dev/null
begin_fault stall
assert_goes_on "a read of blocks that the tier has" read_disk disk
is_troubled "too slow" || fail "status does not show the stall"
assert_goes_on "a read of new blocks" read_disk large
assert_goes_on "a write" put "$mnt/disk" 0 < <(slice "$work/disk" 0 $MiB)
assert_fails "disk tier does not answer.*old program goes on" ctl upgrade
assert_goes_on "a read after the refused upgrade" read_disk disk
assert_eq "$(tier_log_lines)" 2 "lines in the log for a stall and the upgrade"
end_fault stall
wait_until 30 ctl sync
upgrade_worker
await_tier
ctl drop >/dev/null
assert_device_reads 0 0 "after the stall" read_disk disk

# Slow, though every read stays below the timeout. Without the pause this would take ten minutes.
fresh_log
ctl drop >/dev/null
begin_fault slow
before=$(status .read_bytes.disk)
dd if="$mnt/disk" bs=4k status=none | cmp - "$work/disk"
end_fault slow
assert_le $(($(status .read_bytes.disk) - before)) $MiB "bytes from a slow disk"
is_troubled "too slow" || fail "status does not show the slow disk"
upgrade_worker
await_tier

# Gone: every request fails.
fresh_log
ctl drop >/dev/null
begin_fault read
begin_fault write
assert_device_reads $((8 * MiB)) $((8 * MiB)) "with a failing disk" read_disk disk
ctl sync
read_disk large
is_troubled "I/O errors" || fail "status does not show the errors"
assert_eq "$(tier_log_lines)" 1 "lines in the log for a failing disk"
grep -q "disk .*has I/O errors" <<<"$(ctl doctor)" || fail "doctor does not show the errors"
remount_with_tier 64M
read_disk disk
stop_mount
end_fault read
end_fault write

# Stalled before the mount, with none of its metadata in memory.
umount "$work/ssd"
mount "${loops[-1]}" "$work/ssd"
begin_fault stall
start_mount "disk_cache=$tier,disk_cache_size=64M"
assert_goes_on "a read while the tier cannot be opened" read_disk disk
end_fault stall
stop_mount

fresh_log
tier=/dev/null/tier mount_with_tier 64M
read_disk disk
assert_eq "$(status .disk.state)" unusable "the state without a directory"
assert_eq "$(tier_log_lines)" 1 "lines in the log without a directory"
assert_fails "disk tier cannot be used" ctl drop --disk
