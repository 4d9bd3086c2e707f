#!/bin/bash
# vmcachectl verify finds a block that changed under the filesystem, where no timestamp shows it.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/data" 2
add_image "$work/data" disk
add_image "$work/data" sound
start_mount
ctl index "$mnt"
assert_same "$mnt/disk" "$work/data"
assert_device_reads $((4 * MiB)) $((4 * MiB)) "verifying cached images" ctl verify "$mnt"

physical=$(xfs_io -r -c "fiemap" "$images/disk" | awk -F '[ .]+' 'NR == 2 { print $(NF - 1) }')
echo rot | put "$loop_file" $((physical * 512 + 100))
echo rot | put "$work/data" 100
ctl verify "$mnt/sound"
result=0
ctl verify "$mnt" >"$work/report" 2>&1 || result=$?
assert_eq $result 1 "the exit status of verify"
grep -q disk "$work/report" || fail "verify does not name the image: $(cat "$work/report")"
assert_ge "$(status .index.stale)" 1 "stale digests"
assert_same "$mnt/disk" "$work/data"
