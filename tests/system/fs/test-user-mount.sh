#!/bin/bash
# A user other than root can mount where /dev/fuse is open to them, and is told why not elsewhere.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

# The build directory may be closed to other users.
install -m 755 "$bin/vmcachefs" "$bin/vmcachectl" "$work"
random_file "$work/data" 1
mkdir "$state"
chown 65534:65534 "$images" "$mnt" "$state"
mounts+=("$mnt")
user_mount() {
	as_nobody timeout 30 "$work/vmcachefs" "$images" "$mnt" \
		-o "config=/dev/null,state_dir=$state"
}

if ! as_nobody test -w /dev/fuse; then
	echo "/dev/fuse is closed to other users, so only the refusal is tested"
	assert_fails "/dev/fuse.*denied" user_mount
	! is_mounted || fail "something was mounted"
	exit
fi

user_mount
as_nobody cp "$work/data" "$mnt/disk"
as_nobody cmp "$mnt/disk" "$work/data"
assert_eq "$(as_nobody "$work/vmcachectl" -m "$mnt" status --json | jq .read_bytes.cache)" "$MiB" \
	"bytes from the cache"
pid=$(status .pid)
as_nobody fusermount3 -u "$mnt"
wait_until 30 has_exited "$pid"
