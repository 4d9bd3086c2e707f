#!/bin/bash
# share_digests=no keeps a mount's digests from peers, and its blocks are still shared. A change of
# owner or mode that changes nothing costs no other host its digests, but any rewrite does.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/frames.sh
. "$root/tests/lib/frames.sh"

size=$((2 * MiB))
counted_images
new_image disk 2
setfattr -n user.label -v guest "$images/disk"
start_cluster 2
learn_digests 1
read_image 1 disk
wait_obtainable 2 disk

through=$work/host2/mnt/disk
chown 0:0 "$through"
chmod "$(stat -c %a "$through")" "$through"
setfattr -n user.label -v guest "$through"
assert_device_reads 0 0 "after changes of nothing" read_image 1 disk
chown 1 "$through"
chmod 600 "$through"
setfattr -n user.label -v other "$through"
assert_eq "$(stat -c %u:%a "$images/disk") $(getfattr --absolute-names --only-values -n user.label "$images/disk")" \
	"1:600 other" "the real changes"
chmod 4700 "$through"
chown 1 "$through"
assert_eq "$(stat -c %a "$images/disk")" 700 "the mode after a chown of a set-user-ID file"

learn_digests 1
touch -r "$images/disk" "$work/times"
head -c 4096 /dev/urandom | tee "$work/block" | put "$through" $MiB conv=fsync
put "$work/disk" $MiB <"$work/block"
touch -r "$work/times" "$through"
read_image 1 disk

# Asks as the first release does, and prints the length of the answer.
told_bytes() {
	local mtime ctime
	read -r mtime ctime < <(stat -c '%.9Y %.9Z' "$images/disk" | tr -d .)
	{
		pool_name=$default_pool hello asker
		frame ask_digests 8:$size "8:$mtime" "8:$ctime" 8:0 4:0 4:0 5:0x6b736964
	} | "$tools/unix_send" "$work/host2/socket" 24 | od -An -tu4 -N4 | xargs
}

learn_digests 1
wait_obtainable 2 disk
assert_eq "$(told_bytes)" $((256 + 256 * 32)) "bytes of digests by default"
on 1 ctl set share_digests=no
assert_eq "$(told_bytes)" 0 "bytes of digests with share_digests=no"
on 2 ctl set shared_storage=yes
# It knows only the block that it has written.
assert_device_reads $((size - 4096)) $size "from a mount that refuses" read_image 2 disk
assert_served_by_peers 2 disk "with its own digests"
