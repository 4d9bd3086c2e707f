#!/bin/bash
# A process whose set fits its floor keeps it, idle, while another rereads a much larger set.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$images/small" 4
random_file "$images/large" 48
start_mount cache_size=16M

# This shell is the small guest: it opens the image, and reads it with a builtin.
exec 3<"$mnt/small"
read_small() {
	mapfile -t lines <"$mnt/small"
	[ ${#lines[@]} -gt 0 ]
}
hog() {
	fio --name=hog --filename="$mnt/large" --readonly --rw=randread --bs=64k --direct=1 --loops=12 \
		--ioengine=libaio --iodepth=8 --thread --output=/dev/null 3<&-
}

read_small
assert_eq "$(status ".shares[] | select(.pid == $$).cached_bytes")" $((4 * MiB)) "the charge"
hog
assert_ge "$(status '.images[] | select(.path == "large").cached_bytes')" $((11 * MiB)) "the hog's part"
assert_device_reads 0 0 "the small set" read_small

exec 3<&-
wait_until 5 status_is '.shares == []'
hog
assert_device_reads $((2 * MiB)) $((4 * MiB)) "the small set, without a floor" read_small
