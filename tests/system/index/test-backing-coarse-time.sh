#!/bin/bash
# With timestamps of one second, a change behind the mount is seen although the file version stays.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

loop_filesystem "$images" 64M 512 mkfs.ext4 -q -b 4096 -I 128
random_file "$work/old" 1
random_file "$work/new" 1
file_version() { stat -c '%i %s %y %z' "$images/disk"; }
start_mount

# An attempt that straddles two seconds proves nothing, and is made again.
change_within_second() { # DIRECTORY_OF_FIRST_WRITE COMMAND...
	local before
	put "$1/disk" 0 <"$work/old"
	before=$(file_version)
	assert_same "$mnt/disk" "$work/old"
	"${@:2}"
	put "$images/disk" 0 <"$work/new"
	assert_same "$mnt/disk" "$work/new"
	[ "$(file_version)" = "$before" ]
}
wait_until 20 change_within_second "$images" true
wait_until 20 change_within_second "$mnt" true
wait_until 20 change_within_second "$mnt" ctl sync

# A file that has been left alone is indexed and cached as anywhere else.
sleep 3
ctl index "$mnt/disk"
remount
assert_same "$mnt/disk" "$work/new"
assert_device_reads 0 0 "a settled file" assert_same "$mnt/disk" "$work/new"
assert_eq "$(indexed_bytes disk)" "$MiB" "indexed bytes"
