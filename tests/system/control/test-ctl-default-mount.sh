#!/bin/bash
# vmcachectl needs no -m when there is one mount, and asks for it when there are two.

# In a private namespace the host's own vmcachefs mounts can be put out of sight.
if [ "${1:-}" != inside ] && [ "$(id -u)" = 0 ]; then
	exec unshare --mount --propagation private "$0" inside
fi
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

[ "$(readlink /proc/self/ns/mnt)" != "$(readlink "/proc/$PPID/ns/mnt")" ] ||
	fail "not in a namespace of its own"
while read -r point; do
	umount -l -c "$(printf %b "$point")" || true
done < <(findmnt -n -r -t fuse.vmcachefs -o TARGET)
assert_eq "$(findmnt -n -t fuse.vmcachefs)" "" "mounts in sight"
assert_fails mount "$bin/vmcachectl"

random_file "$images/disk.raw" 1
start_mount
assert_same "$mnt/disk.raw" "$images/disk.raw"
assert_eq "$("$bin/vmcachectl" status --json | jq -r .mount_point)" "$mnt" "the only mount"
grep -q disk.raw <<<"$("$bin/vmcachectl")" || fail "the bare command shows no row for the image"

second="$work/second mount"
mkdir "$second" "$work/other"
images=$work/other mnt=$second state=$work/state2 start_mount
assert_fails " -m" "$bin/vmcachectl" status
assert_eq "$(mnt=$second status .image_dir)" "$work/other" "the second mount's directory"
assert_eq "$(status .image_dir)" "$images" "the first mount's directory"
