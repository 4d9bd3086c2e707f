#!/bin/bash
# A named pool's blocks and summaries go only to hosts that serve it, and only to those that its
# settings list, if they list any.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/frames.sh
. "$root/tests/lib/frames.sh"

counted_images
new_image disk 8
new_image small 1
cluster 3
start_peerd 1
start_peerd 2 lend=32M
start_peerd 3 lend=32M
mount_host 1 pool=tenant,cache_size=4M
wait_attached 1

sees_lenders() {
	report_is 1 '[.peers[] | select(.lend_bytes > 0)] | length == 2'
}

is_lent_to() { # HOST: more than $before blocks
	read_scattered 1 disk
	[ "$(peer_row 1 "$1" .lent_blocks)" -gt "${before:-0}" ]
}

# The first lender shows that there were blocks to lend, and that the mount was told to send them.
assert_lent_only_to() { # HOST OTHER_HOST WHAT
	local before other
	other=$(peer_row 1 "$2" .lent_blocks)
	for _ in 1 2 3; do
		before=$(peer_row 1 "$1" .lent_blocks)
		new_image disk 8
		wait_until 30 is_lent_to "$1"
	done
	assert_eq "$(peer_row 1 "$2" .lent_blocks)" "$other" "$3: blocks lent to host $2"
}

wait_until 30 sees_lenders
mount_host 2 pool=tenant
assert_lent_only_to 2 3 "a host without a mount in the pool"
assert_eq "$(report 3 '.lend.received_blocks + .summaries.received_bytes')" 0 "what host 3 has got"

# A host of the first release sends loans without asking. The bad frame shows that they were read.
{
	hello peer
	pool=0x$(printf tenant | sha256sum | cut -c1-16 | fold -w2 | tac | tr -d '\n') frame lend 8:1 4096:1
	frame report
} | timeout 20 openssl s_client -quiet -connect "127.0.1.3:$port" -bind 127.0.1.1:0 \
	-cert "$work/pki/127.0.1.1/cert.pem" -key "$work/pki/127.0.1.1/key.pem" &>/dev/null || true
wait_until 30 has_logged 3 "out of place"
assert_eq "$(report 3 .lend.received_blocks)" 0 "blocks kept for a pool that the host does not serve"

# With the same lines everywhere, the listed lender serves the pool without a mount.
lines=(pool_member=tenant/127.0.1.{1,2} pool_lender=tenant/127.0.1.3)
reload 1 "${lines[@]}"
reload 2 lend=32M "${lines[@]}"
reload 3 lend=32M "${lines[@]}"
assert_lent_only_to 3 2 "a member that is no lender"
fetches_from_lender() {
	read_scattered 1 disk
	peer_row 1 3 '.fetched_bytes > 0' >/dev/null
}
wait_until 30 fetches_from_lender
read_image 1 disk

# Host 3 only claims to serve the pool.
lines=(pool_member=tenant/127.0.1.{1,2})
reload 3 lend=32M
assert_eq "$(report 3 .lend.bytes)" 0 "loans that are kept for a pool that is no longer served"
reload 1 "${lines[@]}"
reload 2 lend=32M "${lines[@]}"
mount_host 3 pool=tenant
wait_until 30 has_logged 1 "127.0.1.3 is kept out of the pool tenant"
grep -q "pool tenant keeps out 1" <<<"$(on 1 ctl doctor)" || fail "doctor does not report it"
assert_lent_only_to 2 3 "a host that is not listed"
read_image 2 small
wait_obtainable 1 small tenant
assert_eq "$(obtainable 3 small tenant)" 0 "blocks for a host that is not listed"

# It is admitted and dropped by a reload, and the summary that it has by then gets it nothing.
reload 2 "${lines[@]}" pool_member=tenant/127.0.1.3
wait_obtainable 3 small tenant
reload 2 "${lines[@]}"
assert_eq "$(obtainable 3 small tenant)" 0 "blocks for a host that has been taken off the list"

# Nor is it asked for what it offers.
new_image offered 1
read_image 3 offered
wait_until 30 report_is 3 '.pools[0].blocks >= 256'
reload 1 "${lines[@]}" pool_member=tenant/127.0.1.3
wait_obtainable 1 offered tenant
reload 1 "${lines[@]}"
assert_eq "$(obtainable 1 offered tenant)" 0 "blocks from a host that is not listed"

# A pool that a mount has joined by mistake is given up again.
grep -q "pool tenant is open to every host" <<<"$(on 3 ctl doctor)" || fail "doctor does not note it"
on 3 stop_mount
wait_until 30 report_is 3 '.pools == [] and .summaries.peer_bytes == 0'
wait_until 30 report_is 1 '.pools[0] | .closed and .refused_peers == 0'
