#!/bin/bash
# vmcachectl index keeps to --rate, and holes do not count against it.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/data" 8
add_image "$work/data" disk
truncate -s 100G "$images/disk"
start_mount

assert_fails "unknown unit" ctl index --rate 4X "$mnt/disk"
start=${EPOCHREALTIME/[.,]/}
assert_device_reads $((8 * MiB)) $((8 * MiB)) indexing \
	timeout 60 "$bin/vmcachectl" -m "$mnt" index --rate 4M "$mnt/disk"
assert_ge $(((${EPOCHREALTIME/[.,]/} - start) / 1000)) 1500 "milliseconds for 8 MiB at 4 MiB/s"
assert_ge "$(indexed_bytes disk)" $((8 * MiB)) "indexed bytes"
