#!/bin/bash
# A summary that does not fit in summary_memory is ignored, and words outside one close the
# connection.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/frames.sh
. "$root/tests/lib/frames.sh"

cluster 2
mkfifo "$work/frames"
exec {frames}<>"$work/frames"
openssl s_server -quiet -accept "127.0.1.2:$port" -cert "$work/pki/127.0.1.2/cert.pem" \
	-key "$work/pki/127.0.1.2/key.pem" <"$work/frames" &>/dev/null &
track $!
is_listening() { [ -n "$(ss -Hltn src 127.0.1.2)" ]; }
wait_until 30 is_listening
start_peerd 1 summary_memory=1M

{ hello peer && frame summary_start 8:1 8:$((1 << 24)); } >&"$frames"
wait_until 30 has_logged 1 "no room for its summary"
assert_eq "$(report 1 .summaries.peer_bytes)" 0 "memory for a summary of 128 MiB"

frame summary_start 8:1 8:64 >&"$frames"
wait_until 30 peer_row 1 2 '.summary_bytes == 512' >/dev/null
frame summary_delta 4:64 8:1 >&"$frames"
wait_until 30 has_logged 1 "is down: it sent words outside its summary"
assert_eq "$(report 1 .summaries.peer_bytes)" 0 "memory for the summary afterwards"

# The cause is the same, so it is not logged again.
received=$(report 1 .summaries.received_bytes)
is_connected() { [ -n "$(ss -Htn state established src 127.0.1.2)" ]; }
wait_until 30 is_connected
{ hello peer && frame summary_start 8:1 8:64 && frame summary_range 8:63 8:1 8:1; } >&"$frames"
wait_until 30 report_is 1 ".summaries.received_bytes == $received + 88"
assert_eq "$(peer_row 1 2 .problem)" "it sent words outside its summary" "the reported error"
