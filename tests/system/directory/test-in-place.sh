#!/bin/bash
# A directory can be mounted over itself. It survives new workers, honours the locks of guests that
# were running before, and is as it was after the unmount.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"
# shellcheck source=tests/lib/doctor.sh
. "$root/tests/lib/doctor.sh"

counted_images
mnt=$images
random_file "$images/base.raw" 8
cp "$images/base.raw" "$work/base.raw"
qemu-img create -q -f qcow2 -F raw -b "$images/base.raw" "$images/overlay.qcow2"
qemu-img create -q -f qcow2 "$images/early.qcow2" 8M
hold early -t none "$images/early.qcow2"
start_mount

assert_fails 'Failed to get .* lock' qemu-io -c "write 0 4k" "$images/early.qcow2"
assert_finds warning bypass "qemu-io .process ${holder_pid[early]}. has $images/early.qcow2 open" -m "$mnt"
assert_finds ok images "^$images takes O_DIRECT" -m "$mnt"
order early "write -P 5 0 1M"
release early
io "-t none" "$images/early.qcow2" "read -P 5 0 1M"
assert_no_finding "bypass|backing" -m "$mnt"
assert_eq "$(ctl analyze --json "$images" | gojq '[.images[].warnings[]] | length')" 0 "warnings of analyze"

# The absolute backing path leads through the mount.
ctl index "$images" >/dev/null
hold guest -t none "$images/overlay.qcow2"
order guest "read 0 8M"
assert_eq "$(status '.images[] | select(.path == "base.raw").opens')" 1 "opens of the base"
assert_device_reads 0 0 "the base again" order guest "read 0 8M"
pattern=0
for replace in kill_worker upgrade_worker; do
	order guest "write -P $((++pattern)) 0 1M"
	$replace
	order guest "read -P $pattern 0 1M"
	assert_same "$images/base.raw" "$work/base.raw"
done
release guest
assert_fails "in use by another vmcachefs" "$bin/vmcachefs" "$images" "$images" -o config=/dev/null

# Storage that comes late lands on top of the mount, and must not be unmounted in its place.
memory_filesystem "$images" tmpfs
assert_finds failure mount "is hidden by none, which was mounted later" -m "$mnt"
kill -TERM "${daemon_of[$mnt]}"
wait_until 30 grep -q "which a later mount hides" "$work/daemon.log"
assert_eq "$(stat -f -c %T "$images")" tmpfs "the filesystem on top"
umount "$images"
unset 'mounts[-1]'

stop_mount
assert_eq "$(findmnt -no FSTYPE --mountpoint "$images")" ext4 "the filesystem after the unmount"
io "-t none" "$images/overlay.qcow2" "read -P $pattern 0 1M"
assert_fails "state_dir.*would hide it" \
	"$bin/vmcachefs" "$images" "$images" -o "config=/dev/null,state_dir=$images/state"
