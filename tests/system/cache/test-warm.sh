#!/bin/bash
# warm loads an image or a range, at a rate, reads nothing twice, and gets into a full cache.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/disk" 8
truncate -s 64M "$work/disk"
add_image "$work/disk" disk
random_file "$images/other" 16
start_mount cache_size=12M

assert_device_reads $((2 * MiB)) $((2 * MiB)) "a range" ctl warm --offset 1M --length 2M "$mnt/disk"
assert_device_reads 0 0 "reading that range" cmp <(slice "$mnt/disk" $MiB $((2 * MiB))) \
	<(slice "$work/disk" $MiB $((2 * MiB)))
assert_device_reads $((6 * MiB)) $((6 * MiB)) "the rest" ctl warm "$mnt/disk"
assert_device_reads 0 0 "once more" ctl warm "$mnt/disk"

ctl drop
for _ in 1 2 3; do
	assert_same "$mnt/other" "$images/other"
done
start=$(date +%s%N)
ctl warm --rate 8M "$mnt/disk"
assert_ge $((($(date +%s%N) - start) / 1000000)) 850 "milliseconds for 8 MiB at 8 MiB a second"
assert_device_reads 0 0 "the warmed image" assert_same "$mnt/disk" "$work/disk"

ctl drop
ctl warm "$mnt/other" | grep -q "the cache holds less"
assert_fails "offset 1X: unknown unit" ctl warm --offset 1X "$mnt/disk"
