#!/bin/bash
# A mount gets blocks only from its own pool, on another host or on its own, and only permitted
# users may attach.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

start_with_first_warm 2 2
mkdir -p "$work/host3/mnt"
for host in 1 2; do
	for pool in other default; do
		on 3 start_mount "peerd_socket=$work/host$host/socket,pool=$pool"
		learn_digests 3
		on 3 ctl drop >/dev/null
		wait_attached 3
		expected=$((2 * MiB))
		[ $pool = other ] || expected=0
		assert_device_reads $expected $expected "pool $pool on host $host" read_image 3 disk
		on 3 stop_mount
	done
done

# The build directory may be closed to other users.
cp "$tools/peer_asker" "$work/"
ask_as() { # UID
	setpriv --reuid="$1" --regid="$1" --clear-groups \
		"$work/peer_asker" "$work/host1/socket" default fetch "$work/disk"
}
chmod a+rX "$work"/{disk,host1,peer_asker}
assert_fails "permission denied" ask_as 65534
reload 1 allow_user=65534
assert_eq "$(ask_as 65534)" 512 "blocks for a permitted user"
assert_fails "closed the connection|broken pipe" ask_as 65533
has_logged 1 "user 65533 may not attach" || fail "the refusal is not logged"
assert_eq "$(awk '/^Cap(Prm|Eff)/ { print $2 }' "/proc/${peerd_of[1]}/task/"*/status | sort -u)" \
	0000000000000000 "peerd's capabilities"
