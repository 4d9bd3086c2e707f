#!/bin/bash
# Usage: mixed-cluster.sh [COMMIT]
# Runs this build beside an earlier release (ffe18f3), in each combination of mount and peerd. All
# hosts share blocks both ways, and no connection is closed for a frame that is not understood.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/lib/peer.sh"
# shellcheck source=tests/lib/release.sh
. "$root/tests/lib/release.sh"

build_release "${1:-ffe18f3}"
new=$bin size=$((2 * MiB))
peerd_builds=([1]=$new [2]=$old [3]=$new [4]=$old)
mount_builds=([1]=$new [2]=$old [3]=$old [4]=$new)
counted_images
cluster 4
for host in 1 2 3 4; do
	bin=${peerd_builds[host]} start_peerd $host
	bin=${mount_builds[host]} mount_host $host
done
for host in 1 2 3 4; do
	wait_connected $host
	wait_attached $host
done

for holder in 1 2 3 4; do
	new_image "from$holder" 2
	for host in 1 2 3 4; do
		learn_digests $host
		on $host ctl drop >/dev/null
	done
	for host in 1 2 3 4; do
		[ $host != $holder ] || continue
		read_image $holder "from$holder"
		assert_served_by_peers $host "from$holder" "host $host from host $holder"
		on $host ctl drop >/dev/null
	done
done

# Only a host whose mount and peerd are both new can prove that it has the same file.
on 1 ctl set shared_storage=yes
for holder in 2 3 4; do
	new_image "unproven$holder" 2
	read_image $holder "unproven$holder"
	wait_obtainable 1 "unproven$holder"
	assert_device_reads $size $size "digests from host $holder" read_image 1 "unproven$holder"
done
grep -q "127.0.1.2:$port runs an earlier peerd" <<<"$(on 1 ctl doctor)" || fail "doctor is silent"

# An old mount still takes digests, and a new one says that its old peerd is in the way.
for host in 2 3 4; do
	new_image "told$host" 2
	read_image 1 "told$host"
	wait_obtainable $host "told$host"
	on $host ctl set shared_storage=yes
	expected=$((host == 4 ? size : size / 10))
	assert_device_reads 0 $expected "digests for host $host" read_image $host "told$host"
done
grep -q "shared_storage has no effect until peerd is upgraded" "$work/daemon.log"

has_received() { # HOST
	read_scattered "$borrower" large
	report_is "$1" '.lend.received_blocks > 0'
}
new_image large 8
for borrower in 1 2; do
	lender=$((3 - borrower))
	on $borrower ctl set cache_size=4M
	reload $lender lend=32M
	wait_until 30 has_received $lender
	reload $lender
done

# An old peerd cannot say that it serves a named pool, so it is lent one's blocks only if listed.
borrower=1
reload 4 lend=32M
on 1 stop_mount
mount_host 1 pool=tenant,cache_size=4M
wait_attached 1
wait_until 30 peer_row 1 4 '.lend_bytes > 0' >/dev/null
! has_received 4 || fail "an old host that is not listed was lent blocks"
reload 1 pool_lender=tenant/127.0.1.4
wait_until 30 has_received 4

for host in 1 2 3 4; do
	assert_eq "$(log_lines $host 'it sent|closed the connection from')" 0 "host $host's complaints"
done
echo passed
