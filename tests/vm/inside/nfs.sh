#!/bin/bash
# Two hosts with their images on one NFS export see each other's changes and locks, and keep their
# digests while nothing changes.
. "$(dirname "$0")/nfs-lib.sh"

expected=$work/expected
invalidated() { status .index.voided; }

reads_from_cache() { # MOUNT: succeeds if no byte of the disk comes from storage
	local before
	before=$(mnt=$1 status .read_bytes.storage)
	assert_same "$1/disk" "$expected"
	[ "$(mnt=$1 status .read_bytes.storage)" = "$before" ]
}

change() { # FILE OFFSET: the size and every byte but one block's stay, unless it is at the end
	head -c 4096 /dev/urandom >"$work/block"
	put "$expected" "$2" <"$work/block"
	put "$1" "$2" oflag=direct <"$work/block"
}

echo "An image written through the mount keeps its digests"
random_file "$expected" 1
put "$mnt/disk" 0 <"$expected"
change "$mnt/disk" 8192
reads_from_cache "$mnt" || fail "storage was read after the close"
# This recalls any delegation, and with it whatever the client has held back.
assert_same "$other/disk" "$expected"
chmod 600 "$mnt/disk"
stop_mount
umount "$here"
mount_client 3 "$here"
start_mount
exec {held}<"$mnt/disk"
assert_eq "$(indexed_bytes disk)" "$MiB" "indexed bytes after a remount of both"
assert_eq "$(invalidated)" 0 "images invalidated"
ctl verify "$mnt/disk" >/dev/null 2>&1 || fail "verify finds stale digests"
exec {held}<&-

echo "A change is seen at the next open"
for writer in "$there" "$other" "$export_directory"; do
	wait_until 60 reads_from_cache "$mnt"
	change "$writer/disk" 4096
	assert_same "$mnt/disk" "$expected"
done

echo "So is growth, which the kernel must know of before an asynchronous read"
for name in disk closed; do
	[ $name = disk ] || head -c 4096 "$expected" >"$here/$name"
	size=$(stat -c %s "$mnt/$name")
	truncate -s +4096 "$there/$name"
	exec {held}<"$mnt/$name"
	assert_eq "$(stat --cached=always -c %s - <&$held)" $((size + 4096)) "$name: the known size"
	exec {held}<&-
done

echo "So is a file that has taken the image's name, whether or not the old one lives on"
for old_link in "$there/old" ""; do
	[ -z "$old_link" ] || ln "$there/disk" "$old_link"
	random_file "$expected" 1
	cp "$expected" "$other/new"
	mv "$other/new" "$other/disk"
	assert_same "$mnt/disk" "$expected"
done

echo "So is a name that was not there a moment ago"
[ ! -e "$mnt/late" ] || fail "it is there too early"
echo data >"$there/late"
assert_eq "$(<"$mnt/late")" data "the new file"

# The backing descriptors stay open, so NFS's own check at open cannot help.
echo "A change is seen at a lock request, and without one within a second"
for trigger in lock time growth; do
	exec {held}<"$mnt/disk"
	wait_until 60 reads_from_cache "$mnt"
	case $trigger in
	lock) change "$other/disk" 0 && flock -s $held ;;
	time) change "$other/disk" 0 && sleep 1 ;;
	growth)
		change "$other/disk" "$MiB" && flock -s $held
		assert_eq "$(stat --cached=always -c %s - <&$held)" $((MiB + 4096)) "the known size"
		;;
	esac
	dd bs=1M status=none <&$held | cmp - "$expected" || fail "$trigger: stale bytes"
	exec {held}<&-
done

echo "A change is not taken for part of our next write"
exec {held}<>"$mnt/disk"
wait_until 60 reads_from_cache "$mnt"
change "$there/disk" 4096
head -c 4096 "$expected" >&$held
assert_same "$mnt/disk" "$expected"
exec {held}<&-
assert_eq "$(status .index.stale)" 0 "changes that were found only by their bytes"

echo "Locks conflict"
locks() { # OUTCOMES STEP...
	assert_eq "$("$tools/locks" "${@:2}" | xargs)" "$1" "${*:2}"
}
for rival in "$other/disk" "$there/disk"; do
	locks "ok free read:100:1 ok busy ok ok ok" open "$mnt/disk" ofd:try:read:100:1 ofd:test:write:100:1 \
		open "$rival" ofd:test:write:100:1 ofd:try:read:100:1 ofd:try:write:100:1 \
		ofd:try:write:101:1 ofd:try:none:0:0 use 0 ofd:try:none:0:0
done

echo "Deleting leaves nothing behind"
mkdir "$mnt/directory"
cp "$expected" "$mnt/directory/disk"
rm "$mnt/directory/disk"
# NFS renames a file that the daemon still holds, and removes it in the background afterwards.
wait_until 20 rmdir "$mnt/directory"
