#!/bin/bash
# A bad frame closes its connection with one log line, from a peer or from this host, and other
# connections go on. A flood of them is not logged in full.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/frames.sh
. "$root/tests/lib/frames.sh"

# Both return when peerd has closed the connection.
as_peer() {
	local tls=$work/pki/127.0.1.3
	timeout 20 openssl s_client -quiet -connect "127.0.1.1:$port" -bind 127.0.1.3:0 \
		-cert "$tls/cert.pem" -key "$tls/key.pem" &>/dev/null || [ $? != 124 ]
}

locally() {
	timeout 20 "$tools/unix_send" "$work/host2/socket"
}

refused() { # SENDER CAUSE <BYTES
	local host=1 before
	[ "$1" = as_peer ] || host=2
	before=$(log_lines $host 'closed the connection from')
	"$1" || fail "$2: the connection stays open"
	assert_eq "$(log_lines $host 'closed the connection from')" $((before + 1)) "$2: log lines"
	tail -n 1 "$work/host$host/peerd.log" | grep -F "$2" || fail "the log does not say: $2"
}

cluster 3
start_with_first_warm 2 1

refused as_peer "an unknown version" < <(hello peer 2)
refused as_peer "the wrong role" < <(hello mount)
refused as_peer "type 5 out of place" < <(frame fetch 8:1 4:0 32:1)
refused as_peer "an oversized frame" < <(hello peer && header lend 0xffffffff)
refused as_peer "a malformed frame" < <(hello peer && frame fetch 8:3 4:0 32:1)
refused as_peer "an oversized frame" < <(hello peer && frame pools $((65 * 8)):1)
refused as_peer "a malformed frame" < <(hello peer && frame ask_proven 8:100 40:0 2:0x61)
refused as_peer "an unknown type" < <(hello peer && frame 99)
refused as_peer "type 16 out of place" < <(hello peer && frame report)

refused locally "an unknown version" < <(hello mount 2)
refused locally "the wrong role" < <(hello peer)
refused locally "an unknown type" <<<"this is no frame, though long enough for one"
refused locally "an oversized frame" < <(hello mount && header holdings $((260 * KiB + 8)))
refused locally "a malformed frame" < <(hello asker && frame ask_digests 32:0 4:0 4:0 1:0x61)
refused locally "type 10 out of place" < <(hello asker && frame holdings 8:1)
refused locally "its shared-memory channel is missing" < <(hello express)

hello mount 2 >"$work/bad"
began=$SECONDS
for _ in {1..60}; do
	locally <"$work/bad"
done
assert_le "$(log_lines 2 'unknown version')" $((12 + SECONDS - began)) "log lines for a flood"

assert_served_by_peers 2 disk "afterwards"
assert_eq "$(log_lines 2 'peer 127.0.1.1:7000 is up')" 1 "connections to the good peer"
