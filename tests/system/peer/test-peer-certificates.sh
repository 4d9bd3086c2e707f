#!/bin/bash
# Only TLS 1.3 with a current certificate of the cluster's CA, for the right host, gets in. Anything
# else is closed with one log line, as is a handshake that never ends. SIGHUP takes up a new CA.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

cluster 3
"$bin/vmcachectl" pki "$work/foreign" 127.0.1.{1,2,3} >/dev/null
start_with_first_warm 2 1
exec {silent}<>"/dev/tcp/127.0.1.1/$port"

refused() { # CAUSE [S_CLIENT_OPTION]...
	timeout 20 openssl s_client -quiet -connect "127.0.1.1:$port" -bind 127.0.1.3:0 "${@:2}" \
		</dev/null >"$work/answer" 2>/dev/null || assert_eq $? 1 "$1: the client's status"
	wait_until 30 has_logged 1 "closed the connection from 127.0.1.3:.*$1"
	assert_eq "$(log_lines 1 'closed the connection from 127.0.1.3:')" $((++refusals)) "$1: log lines"
	[ ! -s "$work/answer" ] || fail "$1: it was greeted"
}

good=$work/pki/127.0.1.3 refusals=0
openssl req -new -key "$good/key.pem" -subj /CN=old -addext subjectAltName=IP:127.0.1.3 |
	openssl x509 -req -CA "$work/pki/ca.pem" -CAkey "$work/pki/ca-key.pem" -days 0 \
		-copy_extensions copy -out "$work/expired.pem"
sleep 1.1 # until it has expired
"$bin/vmcachectl" pki "$work/pki" 127.0.1.9 >/dev/null

refused "did not return a certificate"
refused "unsupported protocol" -tls1_2 -cert "$good/cert.pem" -key "$good/key.pem"
refused "has expired" -cert "$work/expired.pem" -key "$good/key.pem"
refused "certificate is refused: (unable|certificate sig)" \
	-cert "$work/foreign/127.0.1.3/cert.pem" -key "$work/foreign/127.0.1.3/key.pem"
refused "neither for its address" \
	-cert "$work/pki/127.0.1.9/cert.pem" -key "$work/pki/127.0.1.9/key.pem"
echo "no TLS at all" >"/dev/tcp/127.0.1.1/$port"
wait_until 30 has_logged 1 "from 127.0.0.1:.*TLS: "

# The side that dials checks too: here the third host has the first one's certificate.
cp "$work"/pki/127.0.1.1/* "$good/"
start_peerd 3
peers+=("127.0.1.3:$port")
reload 2
wait_until 30 has_logged 2 "127.0.1.3:$port is down: its certificate is neither for its address"
stop_peerd 3

timeout 20 cat <&"$silent" || fail "the silent connection stays open"
assert_eq "$(log_lines 1 'the handshake did not end in time')" 1 "log lines for the silent one"
assert_served_by_peers 2 disk "afterwards"
assert_eq "$(log_lines 2 'peer 127.0.1.1:7000 is up')" 1 "connections to the good peer"

cp "$work"/foreign/127.0.1.2/* "$work/pki/127.0.1.2/"
reload 2
wait_until 30 peer_row 2 1 '.problem | test("certificate is refused")' >/dev/null
cp "$work"/foreign/127.0.1.1/* "$work/pki/127.0.1.1/"
reload 1
assert_served_by_peers 2 disk "under the new CA"
