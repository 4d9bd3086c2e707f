#!/bin/bash
# A revoked host loses its connections at a reload and cannot come back, with any certificate that
# it has had. A company's list works too, also after it has expired.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/company-ca.sh
. "$root/tests/lib/company-ca.sh"

pki=("$bin/vmcachectl" pki)
is_revoked() { # HOST OTHER_HOST
	peer_row "$1" "$2" '.state == "down" and (.problem | test("revoked"))' >/dev/null
}

# The third host goes on with the certificate from before a renewal, and never gets the list.
start_with_first_warm 3 1
cp -r "$work/pki/127.0.1.3" "$work/stolen"
"${pki[@]}" "$work/pki" 127.0.1.3
assert_fails "127.0.1.9: the CA .* has issued no certificate" "${pki[@]}" --revoke "$work/pki" 127.0.1.{3,9}
[ ! -e "$work/pki/crl.pem" ] || fail "a run that failed has written a list"
"${pki[@]}" --revoke "$work/pki" 127.0.1.3
for certificate in "$work"/{stolen,pki/127.0.1.3}/cert.pem; do
	assert_fails "certificate revoked" openssl verify -crl_check -CAfile "$work/pki/ca.pem" \
		-CRLfile "$work/pki/127.0.1.1/crl.pem" "$certificate"
done
for host in 1 2; do
	reload $host
	wait_until 30 is_revoked $host 3
	wait_until 30 is_revoked 3 $host
done
assert_eq "$(obtainable 3 disk)" 0 "blocks for the revoked host"
assert_served_by_peers 2 disk "between the others"
assert_eq "$(log_lines 2 'peer 127.0.1.1:7000 is up')" 1 "connections between the others"
stop_peerd 1
start_peerd 1
wait_until 30 is_revoked 1 3

# A list that cannot be read lets nobody back in.
cp "$work/pki/127.0.1.1/crl.pem" "$work/list"
truncate -s 200 "$work/pki/127.0.1.1/crl.pem"
kill -HUP "${peerd_of[1]}"
wait_until 30 has_logged 1 "crl.pem: no usable revocation list.*the old settings stay"
assert_fails "crl.pem: no usable revocation list" "$bin/peerd" --check -c "$work/host1/peerd.conf"
cp "$work/list" "$work/pki/127.0.1.1/crl.pem"

# The name can be given out again, with a new key.
"${pki[@]}" "$work/pki" 127.0.1.3
assert_fails differ cmp "$work"/{stolen,pki/127.0.1.3}/key.pem
cmp "$work"/pki/{,127.0.1.3/}crl.pem
reload 3
wait_connected 1 2 3

for host in 1 2 3; do
	equip $host issuer issuer
	reload $host
done
wait_connected 1 2 3
revocation_list issuer 20210101000000Z host3 | openssl crl -outform DER >"$work/list"
revocation_list issuer 20990101000000Z | cat - "$work/list" >"$work/pki/127.0.1.1/crl.pem"
assert_fails "not all in PEM or all in DER" "$bin/peerd" --check -c "$work/host1/peerd.conf"
revocation_list issuer 20990101000000Z | openssl crl -outform DER |
	cat - "$work/list" >"$work/pki/127.0.1.1/crl.pem"
revocation_list issuer 20990101000000Z host3 >>"$work/pki/127.0.1.2/ca.pem"
for host in 1 2; do
	reload $host
	wait_until 30 is_revoked $host 3
done
assert_warns 1 "a revocation list has expired"
assert_eq "$(report 2 '.warnings | length')" 0 "warnings with a current list"
stop_peerd 1
start_peerd 1
wait_until 30 sees 1 2 up
wait_until 30 is_revoked 1 3

revocation_list sibling 20990101000000Z >"$work/pki/127.0.1.1/crl.pem"
reload 1
assert_warns 1 "signed by none of the CAs"
