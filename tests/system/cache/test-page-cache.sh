#!/bin/bash
# No image data stays in the page cache after reads, unaligned writes, copies or indexing.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

loop_filesystem "$images" 128M 4096 mkfs.ext4 -q -b 4096
random_file "$work/data" 8
truncate -s -1234 "$work/data"
add_image "$work/data" disk
start_mount
resident() { fincore -nb -o RES "$@" | awk '{ sum += $1 } END { print sum }'; }
assert_uncached() { # AFTER_WHAT
	assert_eq "$(resident {"$images","$mnt"}/disk*)" 0 "cached bytes after $1"
}

assert_same "$mnt/disk" "$work/data"
assert_uncached "a read"
for step in "pread -q 1001 70000" "pwrite -q 513 100001" "pwrite -q -b 512 1m 16k" \
	"pwrite -q 8387000 3333" "copy_range -s 1 -d 4000003 -l 1500000 $mnt/disk" \
	"fpunch 3000001 10000" "fzero 3100001 10000" "truncate 7000001" "truncate 7100001"; do
	xfs_io -c "$step" "$mnt/disk"
	assert_uncached "$step"
done
cp "$mnt/disk" "$mnt/disk-clone"
assert_uncached cp
ctl index "$mnt"
ctl verify "$mnt"
assert_uncached "index and verify"

cmp "$images/disk" "$images/disk-clone"
assert_ge "$(resident "$images/disk")" "$MiB" "cached bytes after a read behind the mount"
