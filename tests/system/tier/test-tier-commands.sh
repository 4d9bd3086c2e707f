#!/bin/bash
# The settings and commands of the disk tier, its privacy, and its memory.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/tier.sh
. "$root/tests/lib/tier.sh"

counted_images
healthy_tier_disk
new_disk disk 24
mkdir "$work/other"
refused() { # PATTERN OPTIONS
	assert_fails "$1" "$bin/vmcachefs" -f "$images" "$work/other" \
		-o "config=/dev/null,state_dir=$work/other-state,$2"
	! mnt=$work/other is_mounted || fail "$2 has left a mount"
}

refused "has no size; add disk_cache_size" "disk_cache=$tier"
refused "has no directory; add disk_cache=" disk_cache_size=1G
refused "disk_cache_size=1M: use from 16M" "disk_cache=$tier,disk_cache_size=1M"
refused "inside the mount" "disk_cache=$work/other/new/tier,disk_cache_size=1G"
refused "too small for the disk tier" "disk_cache=$tier,disk_cache_size=1G,cache_size=0"
start_mount
assert_eq "$(status .disk.state)" off "the state without the settings"
assert_fails "has no disk tier" ctl warm --disk "$mnt/disk"
assert_fails "has no disk tier" ctl drop --disk
stop_mount

umask 0
mount_with_tier 2G cache_size=40M
refused "disk_cache=$tier: in use by another mount" "disk_cache=$tier,disk_cache_size=1G"
assert_eq "$(stat -c %a "$tier" "$tier"/* | xargs)" "700 600 600" "modes"
assert_le "$(status .disk.memory_bytes)" $((2048 * MiB / 200)) "the catalog"
assert_ge "$(status .cache.bytes)" "$(status .disk.memory_bytes)" "what counts against cache_size"
assert_fails "catalog may take only half" ctl set cache_size=8M
assert_fails "cannot change while mounted" ctl set disk_cache_size=1G

assert_device_reads $((24 * MiB)) $((24 * MiB)) "warm --disk" ctl warm --disk "$mnt/disk"
assert_eq "$(status '"\(.cache.blocks) \(.disk.blocks)"')" "0 6144" "blocks after warm --disk"
assert_device_reads 0 0 "warm --disk again" ctl warm --disk "$mnt/disk"
assert_device_reads 0 0 "warm from the tier" ctl warm "$mnt/disk"
assert_eq "$(status .cache.blocks)" 6144 "blocks in RAM after warm"
grep -qv "disk tier" <<<"$(ctl drop)"
assert_eq "$(status .disk.blocks)" 6144 "blocks in the tier after drop"
for _ in 1 2 3; do
	read_disk disk
done
grep -q "disk_cache_size=[0-9]*M would keep the working set" <<<"$(ctl curve)"
assert_ge "$(ctl curve --json | gojq .disk.recommended_bytes)" $((24 * MiB)) "curve's size"

grep -q "24.0 MiB from the disk tier" <<<"$(ctl drop --disk)"
assert_eq "$(cat "$tier"/* | wc -c)" 0 "bytes in the files after drop --disk"
remount_with_tier 2G cache_size=40M
assert_eq "$(status .disk.blocks)" 0 "blocks after drop --disk and a remount"

# The rate holds back all but the first batch.
ctl set disk_cache_rate=4K
read_disk disk
wait_until 30 status_is '.disk.admitted > 0'
assert_eq "$(status .disk.admitted)" 256 "blocks that were written at a low rate"
assert_ge "$(status .disk.skipped)" 1 "blocks that found the queue full"
ctl set disk_cache_rate=0
wait_until 30 status_is '.disk.admitted + .disk.skipped == 6144'

# The size that analyze advises holds everything.
ctl drop --disk >/dev/null
remount_with_tier "$("$bin/vmcachectl" analyze --json "$images/disk" | gojq .disk_cache_size)"
fill_with disk
assert_eq "$(status .disk.blocks)" 6144 "blocks in a tier of the advised size"

remount_with_tier 20G
is_troubled "cache_size is too small" || fail "status does not show the limit"
assert_le "$(status .disk.memory_bytes)" $((MiB / 2)) "the catalog in a small cache"
assert_device_reads 0 0 "a tier that is held below its size" read_disk disk
stop_mount

# A file that another user has planted would give the guests' data away.
chown nobody "$tier/blocks"
mount_with_tier 64M
assert_eq "$(status .disk.state)" unusable "the state with another user's file"
