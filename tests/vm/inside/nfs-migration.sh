#!/bin/bash
# A live migration between two hosts with their images on one NFS export.
# shellcheck source=nfs-migration-lib.sh
. "$(dirname "$0")/nfs-migration-lib.sh"
# shellcheck source=../../lib/migration.sh
. "$root/tests/lib/migration.sh"

export QEMU_MODULE_DIR=/
qemu_options=(-L /) step_timeout=200

plain_open_is_delegated() {
	local name=plain-$((++plain_files))
	: >"$export_directory/$name"
	: <"$here/$name"
	is_delegated $name
}

# Only a client that holds a delegation can deadlock, and then only in some runs. So this checks for
# the delegation itself. The server grants none until its callback channel is up.
assert_mount_takes_no_delegation() {
	local plain_files=0 name
	wait_until 30 plain_open_is_delegated
	qemu-img create -q -f raw "$mnt/created" 1M
	truncate -s 1M "$export_directory"/{read,written,resized}
	io "-f raw -r" "$mnt/read" "read 0 4k"
	io "-f raw" "$mnt/written" "write 0 4k"
	truncate -s 2M "$mnt/resized"
	for name in created read written resized; do
		! is_delegated $name || fail "the mount took an NFS delegation of the file '$name'"
	done
}

if [ "${CONTROL:-0}" = 1 ]; then
	start_guest "$first"
	migrate "$first" "$second"
	migrate "$second" "$first"
	migrate "$first" "$second"
	stop_qemu $host
	qemu-img check -q "$second/disk.qcow2" || fail "qemu-img check finds errors"
else
	assert_mount_takes_no_delegation
	migrate_around "$first" "$second" "$there" 1
fi
