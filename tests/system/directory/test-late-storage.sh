#!/bin/bash
# Storage that is mounted on the image directory too late, or above it, is noticed at once, and no
# new image lands beneath it.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/doctor.sh
. "$root/tests/lib/doctor.sh"

images=$work/srv/images
mkdir -p "$images/sub"
echo old >"$images/disk"
start_mount
exec 3<"$mnt/disk"

for point in "$images" "$work/srv"; do
	memory_filesystem "$point" tmpfs
	assert_fails "Stale file handle" touch "$mnt/new"
	assert_fails "Stale file handle" mkdir "$mnt/sub/new"
	assert_fails "Stale file handle" ls "$mnt"
	assert_fails ESTALE "$tools/file_call" tmpfile "$mnt" </dev/null
	assert_eq "$(cat /dev/fd/3)" old "an open file"
	assert_eq "$(status '.degraded[].state')" hidden "the status"
	assert_finds failure mount "refuses names, since storage was mounted.*mount it again" -m "$mnt"
	grep -q "none was mounted on $point after" "$work/daemon.log" || fail "the log lacks $point"
	umount "$point"
	unset 'mounts[-1]'
	assert_eq "$(cd "$mnt" && find . -mindepth 1 | sort | xargs)" "./disk ./sub" "the directory"
done
exec 3<&-

# None of these hides anything.
mount --bind "$images" "$images"
mounts+=("$images")
assert_eq "$(<"$mnt/disk")" old "under a bind mount onto itself"
umount "$images"
mount --bind "$mnt" "$images"
assert_eq "$(<"$images/disk")" old "under a bind mount of the mount"
umount "$images"
unset 'mounts[-1]'
memory_filesystem "$images/sub" tmpfs
echo inner >"$mnt/sub/disk"
assert_eq "$(<"$images/sub/disk")" inner "a file on a mount inside"
