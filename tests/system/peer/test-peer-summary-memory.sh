#!/bin/bash
# A reload applies summary_memory at once, to the peers' summaries and to this host's own blocks.
# Both daemons check their settings without starting.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

counted_images
new_image disk 4
cluster 2
start_peerd 1 summary_memory=4K
start_peerd 2 summary_memory=4K
for host in 1 2; do
	mount_host $host
	wait_attached $host
done
read_image 1 disk
wait_until 30 has_logged 1 "more blocks than it can tell peers of"
wait_until 30 has_logged 2 "no room for its summary"
grep -q "has more blocks here than peers can be told of" <<<"$(on 1 ctl doctor)" ||
	fail "doctor does not report the host's own blocks"
grep -q "is not asked: summary_memory has no room" <<<"$(on 2 ctl doctor)" ||
	fail "doctor does not report the summary"

reload 1 summary_memory=1M
reload 2 summary_memory=1M
wait_obtainable 2 disk
assert_eq "$(peer_row 2 1 .problem)" "" "the peer's problem"
reload 2 summary_memory=4K
wait_until 30 report_is 2 '.summaries.peer_bytes == 0'

check=("$bin/peerd" --check -c "$work/host1/peerd.conf")
assert_eq "$("${check[@]}")" "the settings are valid" "peerd's check beside a running one"
assert_fails "lend=4X: unknown unit" "${check[@]}" -o lend=4X
assert_fails "missing/ca.pem: No such file" "${check[@]}" -o "tls_dir=$work/missing"
assert_fails "tls_issuer=.*disk: no usable certificate" "${check[@]}" -o "tls_issuer=$work/disk"
for entry in tenant tenant/ /host tenant/host:7000 'tenant/a b' 'tenant/*.example'; do
	assert_fails "pool_member=.*: use POOL/HOST" "${check[@]}" -o "pool_member=$entry"
done
assert_fails "default pool is open to all" "${check[@]}" -o pool_lender=default/host
"${check[@]}" -o pool_member=a/b/2001:db8::1
report_is 1 ".pid == ${peerd_of[1]}"

echo "cache_size = 8M" >"$work/mount.conf"
check=("$bin/vmcachefs" --check -o "config=$work/mount.conf")
assert_eq "$("${check[@]}")" "the settings are valid" "a mount's check"
"${check[@]}" "$images" "$mnt"
! is_mounted || fail "the check has mounted"
assert_fails "image directory .*missing: No such file" "${check[@]}" "$work/missing" "$mnt"
echo "polcy = lru" >>"$work/mount.conf"
assert_fails "mount.conf.*2.*did you mean policy" "${check[@]}"
