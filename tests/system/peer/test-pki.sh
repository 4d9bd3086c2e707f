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

for type in rsa:2048 ed25519; do
	own_authority $type -newkey $type
	# Some keep the key in the certificate's file, and it must not reach the hosts.
	cat $type/ca-key.pem >>$type/ca.pem
	pki $type host
	assert_usable $type/host -verify_hostname host
	assert_eq "$(grep -c PRIVATE $type/host/ca.pem)" 0 "keys in the host's ca.pem"
done

for name in "" .. ../up a/b "a b" a,IP:192.0.2.1 '*.example.org' host:7000 a..b 192.0.2.300 \
	"a$long" ca.pem; do
	refused "not a host" new good "$name"
done
refused usage new
own_authority leaf -newkey ed25519 -addext basicConstraints=critical,CA:FALSE
refused "cannot vouch" leaf host
cp leaf/ca-key.pem before/
refused "no certificate" before host
rm before/ca-key.pem leaf/ca.pem
refused "ca-key.pem is missing" before host
refused "ca.pem is missing" leaf host

mkdir full
memory_filesystem "$work/full" tmpfs size=20k
pki full host
refused "no space" full host
