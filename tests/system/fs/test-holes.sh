#!/bin/bash
# fallocate, holes, sizes and statfs are those of the backing filesystem.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
start_mount
layout() { xfs_io -r -c "seek -a -r 0" "$1"; }

for step in "truncate 9000001" "pwrite -q 1m 1m" "pwrite -q 5000001 777" "fpunch 1100k 256k" \
	"fpunch 1500001 10" "fzero 1800k 64k" "fzero -k 8m 2m" "falloc -k 12m 1m" \
	"falloc 10m 1001" "truncate 1900001"; do
	xfs_io -f -c "$step" -c fsync "$mnt/disk"
	# Cached pages would make ext4 report unwritten extents as data.
	xfs_io -f -c "$step" -c fsync -c "fadvise -d 0 16m" "$images/plain"
	assert_eq "$(stat -c "%s %b" "$mnt/disk")" "$(stat -c "%s %b" "$images/disk")" \
		"size and blocks after $step"
	assert_eq "$(layout "$mnt/disk")" "$(layout "$images/plain")" "the layout after $step"
	assert_same "$mnt/disk" "$images/plain"
done
assert_eq "$(xfs_io -r -c "seek -d 4m" "$mnt/disk" | tail -n 1 | xargs)" "DATA EOF" "past the end"
: >"$mnt/disk"
assert_eq "$(stat -c '%s %b' "$images/disk")" "0 0" "size and blocks after O_TRUNC"

sync -f "$images"
format='%b %f %a %c %d %S %l'
assert_eq "$(stat -f -c "$format" "$mnt")" "$(stat -f -c "$format" "$images")" statfs
