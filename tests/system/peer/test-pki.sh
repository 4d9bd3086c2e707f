#!/bin/bash
# vmcachectl pki makes directories that OpenSSL accepts, with its own CA or any other, and a run
# that fails changes nothing.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

cd "$work"
pki() { "$bin/vmcachectl" pki "$@"; }
snapshot() { find "$1" -type f -exec md5sum {} + -o -print | sort; }

assert_usable() { # TLS_DIR VERIFY_OPTION...
	local purpose
	for purpose in sslclient sslserver; do
		openssl verify -CAfile "$1/ca.pem" -purpose $purpose "${@:2}" "$1/cert.pem"
	done
	assert_eq "$(openssl x509 -in "$1/cert.pem" -noout -pubkey)" \
		"$(openssl pkey -in "$1/key.pem" -pubout)" "the key of $1"
}

own_authority() { # DIRECTORY REQ_OPTION...
	mkdir "$1"
	openssl req -x509 -noenc -subj /CN=own -keyout "$1/ca-key.pem" -out "$1/ca.pem" "${@:2}" 2>/dev/null
}

refused() { # MESSAGE_PATTERN DIRECTORY HOST...
	local before
	before=$(snapshot "$2")
	assert_fails "^vmcachectl: .*$1" pki "${@:2}"
	assert_eq "$(wc -l <<<"$message")" 1 "lines for ${*:2}"
	assert_eq "$(snapshot "$2")" "$before" "the files after ${*:2}"
}

long=$(printf 'a%.0s' {1..63}).example.org
(umask 0 && pki new one.example.org 192.0.2.7 2001:db8::7 "$long")
assert_usable new/one.example.org -x509_strict -verify_hostname one.example.org
assert_usable "new/$long" -verify_hostname "$long"
assert_usable new/192.0.2.7 -verify_ip 192.0.2.7
assert_usable new/2001:db8::7 -verify_ip 2001:db8::7
assert_eq "$(stat -c %a new/{,ca.pem,ca-key.pem} new/192.0.2.7/{,cert.pem,key.pem} | xargs)" \
	"755 644 600 755 644 600" modes

cp -r new before
pki new 192.0.2.7
cmp {before,new}/ca.pem
cmp {before,new}/192.0.2.7/key.pem
assert_fails differ cmp {before,new}/192.0.2.7/cert.pem
assert_usable new/192.0.2.7 -verify_ip 192.0.2.7

# A renewal by the first name alone keeps the others.
pki new two.example.org,192.0.2.8,2001:db8::8
pki new two.example.org
assert_usable new/two.example.org -verify_hostname two.example.org -verify_ip 192.0.2.8

# Names that the owner of a host's directory puts there are not signed.
openssl req -x509 -key new/two.example.org/key.pem -subj /CN=two.example.org \
	-addext subjectAltName=DNS:two.example.org,DNS:one.example.org -out new/two.example.org/cert.pem
pki new two.example.org
assert_usable new/two.example.org -verify_ip 192.0.2.8
assert_fails mismatch openssl verify -CAfile new/ca.pem -verify_hostname one.example.org \
	new/two.example.org/cert.pem

# Nor does the owner of the whole directory get the CA's key.
install -d -o 65534 given
pki given 192.0.2.9
assert_eq "$(stat -c %u:%a given/ca-key.pem)" 0:600 "the CA's key"

# A renamed host is revoked under each name, whatever is in the hosts' directories.
pki given renamed,192.0.2.9 blocked
mkdir given/blocked/crl.pem
mv given/renamed/cert.pem renamed.pem
mkfifo given/renamed/cert.pem
assert_fails "blocked/crl.pem: is a directory" pki --revoke given renamed,192.0.2.9
for certificate in renamed.pem given/192.0.2.9/cert.pem; do
	assert_fails "certificate revoked" openssl verify -crl_check -CAfile given/ca.pem \
		-CRLfile given/192.0.2.9/crl.pem $certificate
done
chown 0:65534 given/192.0.2.9/key.pem
chmod 640 given/192.0.2.9/key.pem
pki given 192.0.2.9
assert_eq "$(stat -c %u:%g:%a given/192.0.2.9/key.pem)" 0:65534:640 "a key that a group reads"

# A new key, and a new list, can be read by whoever has the directory.
chown -R 65534:65534 new/192.0.2.7
rm new/192.0.2.7/key.pem
pki new 192.0.2.7
pki --revoke new two.example.org
assert_eq "$(stat -c %u:%g new/192.0.2.7/{ca,cert,crl,key}.pem | sort -u)" 65534:65534 "the owners"

for type in rsa:2048 ed25519; do
	own_authority $type -newkey $type
	# Some keep the key in the certificate's file, and it must not reach the hosts.
	cat $type/ca-key.pem >>$type/ca.pem
	pki $type host
	assert_usable $type/host -verify_hostname host
	pki --revoke $type host
	openssl crl -noout -verify -CAfile $type/host/ca.pem -in $type/host/crl.pem
	assert_eq "$(grep -c PRIVATE $type/host/ca.pem)" 0 "keys in the host's ca.pem"
done

for name in "" .. ../up a/b "a b" a,IP:192.0.2.1 '*.example.org' host:7000 a..b 192.0.2.300 \
	"a$long" ca.pem crl.pem "a," ",a"; do
	refused "not a host" new good "$name"
done
refused usage new
own_authority leaf -newkey ed25519 -addext basicConstraints=critical,CA:FALSE
refused "cannot vouch" leaf host
own_authority servers -newkey ed25519 -addext extendedKeyUsage=serverAuth
refused "no CA for both serverAuth and clientAuth" servers host
cp leaf/ca-key.pem before/
refused "no certificate" before host
rm before/ca-key.pem leaf/ca.pem
refused "ca-key.pem is missing" before host
refused "ca.pem is missing" leaf host

mkdir full
memory_filesystem "$work/full" tmpfs size=24k
pki full host
refused "no space" full host
