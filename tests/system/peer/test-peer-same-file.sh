#!/bin/bash
# With shared_storage=yes, a peer's digests are used only for the very same file. Neither another
# file with the same path, size and times passes for it, nor the same inode on a cloned volume.
# concurrent
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

size=$((2 * MiB))
counted_images 32M
new_image disk 2
first=$images clone=$work/clone
mkdir "$clone"
cp "$work/disk" "$work/original"

# The clone differs in one block, which is changed beneath its filesystem.
umount "$first"
cp "$loop_file" "$work/clone.img"
mount "$loop" "$first"
place=$(debugfs -R "bmap disk 300" "$work/clone.img" 2>/dev/null)
head -c 4096 /dev/urandom | tee "$work/block" | put "$work/clone.img" $((place * 4096))
put "$work/disk" $((300 * 4096)) <"$work/block"
mount -o loop "$work/clone.img" "$clone"
mounts+=("$clone")
assert_eq "$(stat -c '%i %s %w %y %z' "$clone/disk")" "$(stat -c '%i %s %w %y %z' "$first/disk")" \
	"the clone's attributes"

cluster 3
for host in 1 2 3; do
	start_peerd $host
done
mount_host 1
images=$clone mount_host 2 shared_storage=yes
mount_host 3 shared_storage=yes
for host in 1 2 3; do
	wait_attached $host
	wait_connected $host
done
assert_same "$work/host1/mnt/disk" "$work/original"
wait_obtainable 2 original
wait_obtainable 3 original

read_image 2 disk 64K
assert_eq "$(on 2 status .peer.digests_taken)" 0 "digests taken for the clone"
assert_ge "$(on 2 status .peer.proofs_failed)" 1 "failed proofs"
assert_eq "$(grep -c "does not see this host's lock" "$work/daemon.log")" 1 "lines in the log"
grep -q "not proven the same" <<<"$(on 2 ctl doctor)" || fail "doctor does not report it"
sees 2 1 up || fail "the peer is blamed"

# The clone's host now has digests for the same description too, and must not be the one to answer.
assert_device_reads 4096 $((size / 10)) "the same file" \
	assert_same "$work/host3/mnt/disk" "$work/original"
assert_eq "$(grep -c ":$(stat -c %i "$first/disk") [0-9]\{19\} " /proc/locks)" 0 "locks left behind"

# A lock on the whole file covers every challenge, and is no proof.
on 2 stop_mount
on 3 stop_mount
rm -r "$work/host2/state"
exec {whole}<"$first/disk"
perl -e 'fcntl(STDIN, 37, my $lock = pack("ssx4qqix4", 0, 0, 0, 0, 0)) or die "$!\n"' <&"$whole"
images=$clone mount_host 2 shared_storage=yes
wait_attached 2
wait_obtainable 2 original
read_image 2 disk 64K
assert_eq "$(on 2 status '[.peer.digests_taken, .peer.proofs_failed > 0] | join(" ")')" "0 true" \
	"digests taken, and a failed proof"
exec {whole}<&-
