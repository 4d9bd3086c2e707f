#!/bin/bash
# The disk tier keeps every block once, and serves it after a remount, a kill and an upgrade.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/tier.sh
. "$root/tests/lib/tier.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

counted_images
healthy_tier_disk
new_disk disk 24
cp "$work/disk" "$work/clone"
add_image "$work/clone" clone
fio --name=write --filename="$work/soft" --size=16m --bs=1m --rw=write --refill_buffers \
	--buffer_compress_percentage=65 --buffer_compress_chunk=4k --output=/dev/null
add_image "$work/soft" soft
all_from_tier() { # WHAT
	await_tier
	ctl drop >/dev/null
	for name in disk clone soft; do
		assert_device_reads 0 0 "$name $1" read_disk $name
	done
}

mount_with_tier 64M
fill_with disk
ctl index "$mnt/clone" >/dev/null
assert_device_reads 0 0 "a clone" read_disk clone
assert_eq "$(status .disk.data_bytes)" $((24 * MiB)) "data in the tier"
written=$(status .disk.written_bytes)
assert_le "$written" $((25 * MiB)) "bytes written for random blocks"
fill_with soft
assert_le $(($(status .disk.written_bytes) - written)) $((9 * MiB)) "bytes written for soft blocks"
assert_eq "$(status .disk.admitted)" $((40 * 256)) "admitted blocks"

remount_with_tier 64M
all_from_tier "after a remount"
assert_eq "$(status '.read_bytes.disk + .read_bytes.cache')" $((64 * MiB)) "hits"
assert_ge "$(status .read_bytes.disk)" $((60 * MiB)) "hits in the tier"
assert_eq "$(status .disk.written_bytes)" 0 "bytes written for hits"
grep -q "^disk .* holding 40.0 MiB of data" <<<"$(ctl status)"
grep -q '^vmcachefs_read_bytes_total{.*source="disk"} [1-9]' <<<"$(ctl metrics)"
grep -q '^vmcachefs_disk_used_bytes{.*} [1-9]' <<<"$(ctl metrics)"

# Small reads that are not aligned, and many at once.
cmp <(dd if="$mnt/soft" bs=1000 skip=777 count=300 status=none) <(slice "$work/soft" 777000 300000)
ctl drop >/dev/null
readers=()
for name in disk clone soft disk soft; do
	dd if="$mnt/$name" bs=24k status=none | cmp - "$work/$name" &
	readers+=($!)
done
for reader in "${readers[@]}"; do
	wait "$reader"
done

kill_worker
all_from_tier "after a kill"
upgrade_worker
all_from_tier "after an upgrade"
crash_mount
mount_with_tier 64M
all_from_tier "after a crash"

# A block that is overwritten is found under its new digest, so the old one cannot be served.
random_file "$work/new" 1
put "$mnt/disk" $((3 * MiB + 512)) <"$work/new"
put "$work/disk" $((3 * MiB + 512)) <"$work/new"
remount_with_tier 64M
read_disk disk
read_disk clone

# A smaller tier keeps its first segments, and a larger one keeps all.
remount_with_tier 17M
assert_le "$(du -sb "$tier" | cut -f 1)" $((17 * MiB)) "the files after shrinking"
assert_eq "$(status .disk.data_bytes)" $((16 * MiB)) "data after shrinking"
remount_with_tier 96M
assert_eq "$(status .disk.data_bytes)" $((16 * MiB)) "data after growing"
read_disk disk
assert_eq "$(tier_log_lines)" 0 "complaints"
