#!/bin/bash
# EIO on a read, a write or a flush reaches the caller as it does without the mount, and leaves no
# digest of bytes that the device does not have.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/faults.sh
. "$root/tests/lib/faults.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

faulty_images 32M
random_file "$work/old" 1
random_file "$work/new" 1
add_image "$work/old" disk
add_image "$work/old" plain
start_mount

assert_eio() { assert_fails "input/output error" "$@"; }
read_all() { dd if="$1" of=/dev/null bs=1M iflag=direct status=none; }
write_new() { put "$1" 0 if="$work/new" oflag=direct "${@:2}"; }
assert_nothing_stale() {
	dd if="$images/disk" of="$work/stored" bs=1M iflag=direct status=none
	assert_same "$mnt/disk" "$work/stored"
	ctl verify "$mnt/disk"
	assert_eq "$(status .index.stale)" 0 "stale digests"
}
# With the old bytes cached and their digests stored, so that a stale digest would be served.
restore() {
	put "$mnt/disk" 0 conv=fsync <"$work/old"
	# The first reports the last fault.
	sync -f "$images" 2>/dev/null || sync -f "$images"
	ctl index "$mnt/disk"
	assert_device_reads 0 0 "the restored image" assert_same "$mnt/disk" "$work/old"
}

echo "a read, whole and scattered around a cached block"
slice "$mnt/disk" 8192 4096 >/dev/null
begin_fault read
assert_eio read_all "$images/plain"
assert_eio read_all "$mnt/disk"
assert_eio slice "$mnt/disk" 0 4096
slice "$mnt/disk" 8192 4096 | cmp - <(slice "$work/old" 8192 4096)
end_fault read
assert_nothing_stale

echo "a write that is torn, aligned and not"
restore
begin_fault write
assert_eio write_new "$images/plain"
assert_eio write_new "$mnt/disk"
assert_eio put "$mnt/disk" $((MiB - 5000)) if="$work/new" count=4000 iflag=count_bytes
end_fault write
# Each close has started a commit. If its flush met the fault, the next fsync is owed that error.
ctl sync 2>/dev/null || ctl sync
sync "$mnt/disk" 2>/dev/null || sync "$mnt/disk"
assert_nothing_stale
assert_fails differ cmp "$work/stored" "$work/old"

# Each of these loses a write that had succeeded. One process makes both requests, since a close
# between them would start a commit.
lose_write() { # FILE XFS_IO_COMMAND
	begin_fault flush
	LC_ALL=C xfs_io -d -c "pwrite -q 0 64k" -c "$2" "$1" >"$work/said" 2>&1 || true
	grep -q "Input/output error" "$work/said" || fail "$2 on $1 gave: $(<"$work/said")"
}
for request in fsync fdatasync "pwrite -q -D -V 1 512k 4k"; do
	echo "a flush by $request"
	restore
	lose_write "$images/plain" "$request"
	lose_write "$mnt/disk" "$request"
	assert_nothing_stale
	cmp -n 65536 "$work/stored" "$work/old"
done

# Closing starts a commit, whose flush meets the error.
fail_own_flush() {
	local errors
	restore
	begin_fault flush
	errors=$(status .storage_errors)
	write_new "$mnt/disk"
	wait_until 10 status_is ".storage_errors > $errors"
}

echo "a flush of the mount's own, whose error each open is owed once, and so is the next caller"
start_client guest "$mnt/disk"
fail_own_flush
kill_worker
upgrade_worker
assert_eio sync "$mnt/disk"
kill_worker
sync "$mnt/disk"
request guest flush EIO
upgrade_worker
request guest flush
assert_nothing_stale
cmp "$work/stored" "$work/old"
stop_client guest

echo "the same after the last close"
fail_own_flush
ctl sync
assert_eio sync "$mnt/disk"
sync "$mnt/disk"
stop_mount
