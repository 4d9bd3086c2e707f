#!/bin/bash
# A crash in mid-write costs the digests of the region being written, and of no other.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
region=$((63 * MiB)) size=$((2 * MiB))
random_file "$work/data" 2
add_image "$work/data" twin
for offset in 0 $region $((2 * region)); do
	put "$images/disk" "$offset" conv=fsync <"$work/data"
done
assert_part() { # OFFSET EXPECTED_FILE
	slice "$mnt/disk" "$1" $size | cmp - "$2"
}
crash_in_write() {
	local written
	ctl index "$mnt"
	written=$(status .write_bytes)
	# Between two writes the file stays open, so that no close finishes the writing.
	{
		exec 3<>"$mnt/disk"
		while head -c $size /dev/urandom | put /dev/fd/3 $region; do :; done
	} 2>/dev/null &
	track $!
	wait_until 30 status_is ".write_bytes > $written + $size"
	crash_mount
	wait $! || true
}

start_mount
crash_in_write
start_mount
ctl verify "$mnt/disk"
# With the old bytes in the cache, a stale digest would be served.
assert_same "$mnt/twin" "$work/data"
assert_device_reads 0 0 "the region before" assert_part 0 "$work/data"
assert_device_reads 0 0 "the region after" assert_part $((2 * region)) "$work/data"
slice "$images/disk" $region $size >"$work/written"
assert_fails differ cmp "$work/written" "$work/data"
assert_part $region "$work/written"

# Once the write intents have expired, a newer ctime is another writer's.
crash_in_write
sleep 6
put "$images/disk" 0 <"$work/written"
start_mount
assert_same "$mnt/twin" "$work/data"
assert_part 0 "$work/written"
