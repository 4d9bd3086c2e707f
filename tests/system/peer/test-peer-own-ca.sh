#!/bin/bash
# With a company's CA, the issuer can be pinned, and each mistake in the certificates is reported
# with its remedy. The CA can be changed one host at a time.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/company-ca.sh
. "$root/tests/lib/company-ca.sh"

has_problem() { # HOST OTHER_HOST PATTERN
	peer_row "$1" "$2" ".problem | test(\"$3\")" >/dev/null
}

cluster 2
equip 1 issuer "issuer root"
equip 2 sibling "issuer root"
start_peerd 1
start_peerd 2
mount_host 1
wait_connected 1 2
assert_warns 1 "every certificate under that CA gets in"
reload 1 "tls_issuer=$ca/issuer.pem"
wait_until 30 has_problem 1 2 "its issuer is not in tls_issuer"
wait_until 30 has_problem 2 1 "tls_issuer may lack this host's CA"
assert_eq "$(report 1 '.warnings | length')" 0 "warnings with a pinned issuer"
equip 2 issuer root
reload 2
wait_connected 1 2
assert_warns 2 "every certificate under that CA gets in"
reload 2 "tls_issuer=$ca/sibling.pem"
assert_warns 2 "peers will refuse this host's certificate: its issuer is not in tls_issuer"

equip 1 issuer issuer
equip 2 issuer issuer 'subjectAltName=email:root@localhost\n' localhost
peers+=(localhost:7001)
reload 1
unset 'peers[2]'
reload 2
wait_until 30 sees 2 1 up
assert_warns 1 "certificate of 127.0.1.2 has no subject alternative name"
assert_warns 2 "this host's certificate has no subject alternative name"

equip 2 issuer issuer 'subjectAltName=IP:127.0.1.2\nextendedKeyUsage=serverAuth\n'
reload 1
reload 2
assert_warns 2 "does not allow both serverAuth and clientAuth"
wait_until 30 has_problem 2 1 "must allow both serverAuth and clientAuth"
wait_until 30 has_logged 1 "from 127.0.1.2:.*does not allow both serverAuth and clientAuth"

sign brief root 2 "$as_authority"
equip 1 brief brief
chmod 644 "$work/pki/127.0.1.1/key.pem"
reload 1
assert_warns 1 "the CA's certificate expires in [12] days"
assert_warns 1 "other users can read key.pem"
assert_eq "$(report 1 .authority_expires)" \
	"$(date +%s -d "$(openssl x509 -noout -enddate -in "$ca/brief.pem" | cut -d= -f2)")" "the CA's end"

# The steps of the cluster guide. Each leaves the two hosts connected.
step() { # HOST FILE...: for its ca.pem
	cat "${@:2}" >"$work/pki/127.0.1.$1/ca.pem"
	reload "$1"
	wait_connected 1 2
}
equip 1 issuer issuer
equip 2 issuer issuer
reload 1
reload 2
"$bin/vmcachectl" pki "$work/new" 127.0.1.{1,2}
for host in 1 2; do
	step $host "$ca/issuer.pem" "$work/new/ca.pem"
done
for host in 1 2; do
	cp "$work/new/127.0.1.$host"/{cert,key}.pem "$work/pki/127.0.1.$host"
	step $host "$ca/issuer.pem" "$work/new/ca.pem"
done
for host in 1 2; do
	step $host "$work/new/ca.pem"
	assert_eq "$(report $host '.warnings | length')" 0 "warnings under the new CA"
done
