#!/bin/bash
# A change behind the mount is seen at an open, at a lock request, before a write, and within a
# second by a reader.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/data" 1
add_image "$work/data" disk
start_mount
rewrite() {
	random_file "$work/data" 1
	put "$images/disk" 0 <"$work/data"
}
warm() {
	ctl index "$mnt/disk"
	assert_same "$mnt/disk" "$work/data"
	assert_device_reads 0 0 "a cached image" assert_same "$mnt/disk" "$work/data"
}
assert_reads_on() { # WHEN: the next block from descriptor 3, which is opened before the change
	dd bs=4096 count=1 status=none <&3 | cmp -n 4096 - "$work/data" 0 "${2:-0}" ||
		fail "old bytes $1"
	exec 3<&-
}

warm
rewrite
assert_same "$mnt/disk" "$work/data"

warm
touch -r "$images/disk" "$work/times"
rewrite
touch -r "$work/times" "$images/disk"
assert_same "$mnt/disk" "$work/data"

warm
exec 3<>"$mnt/disk"
rewrite
flock -s 3
assert_reads_on "after a lock request"

warm
exec 3<>"$mnt/disk"
rewrite
head -c 4096 "$work/data" >&3
assert_reads_on "after a write" 4096

warm
exec 3<>"$mnt/disk"
rewrite
sleep 1.2
assert_reads_on "after a second"

warm
stop_mount
rewrite
start_mount
ctl verify "$mnt/disk"
assert_same "$mnt/disk" "$work/data"

warm
echo longer | tee -a "$work/data" >>"$images/disk"
assert_same "$mnt/disk" "$work/data"
