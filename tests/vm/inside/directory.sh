#!/bin/bash
# A user's quota holds through the mount. What Linux 6.1 cannot do gives the usual error.
. "$(dirname "$0")/lib.sh"

loop_file=$work/disk
truncate -s 32M "$loop_file"
mkfs.ext4 -q -b 4096 -I 256 -O quota "$loop_file"
mount -o loop,usrquota "$loop_file" "$images"
mounts+=("$images")
chmod 777 "$images"
"$tools/file_call" quota "$(findmnt -no SOURCE --mountpoint "$images")" 65534 4096
start_mount

for directory in "$images" "$mnt"; do
	assert_fails quota as_nobody dd if=/dev/zero of="$directory/large" bs=1M count=8 oflag=direct
	assert_le "$(stat -c %s "$directory/large")" $((4 * MiB)) "bytes written in $directory"
	assert_ge "$(stat -c %s "$directory/large")" $((3 * MiB)) "bytes written in $directory"
	truncate -s 0 "$directory/large"
done

echo data | "$tools/file_call" tmpfile "$mnt" file
assert_eq "$(printf 'map shared\nmap private\nload 0\nsend 1\n' | "$tools/pages" "$mnt/file" | xargs)" \
	"0 ENODEV 0 d a" "mappings and sendfile"
assert_eq "$(stat -c %w "$mnt/file")" - "the birth time"
handle=$("$tools/file_call" handle "$mnt/file")
echo 2 >/proc/sys/vm/drop_caches
assert_eq "$("$tools/file_call" open "$mnt" "$handle")" data "a file by its handle"
