#!/bin/bash
# peerd holds the limits of docs/reference/protocol.md on connections and peers. No crowd of one
# kind keeps others out, and all the peers that it may have can dial at once.
# plain
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

crowd() { # ARGUMENT...: sets $count
	read -r count < <(exec "$tools/peer_crowd" "$@")
	crowd=$!
}

disperse() {
	kill "$crowd"
	wait_until 30 has_descriptors_below 100
}

has_descriptors_below() { # LIMIT
	local descriptors=("/proc/${peerd_of[1]}/fd/"*)
	[ ${#descriptors[@]} -lt "$1" ]
}

end_crowd() {
	[ -z "${crowd:-}" ] || kill "$crowd" 2>/dev/null
}
before_cleanup=end_crowd

start_with_first_warm 2 1
crowd silent "127.0.1.1:$port" 1100
wait_until 30 has_logged 1 "too many handshakes"
stop_peerd 2
start_peerd 2
wait_attached 2
assert_served_by_peers 2 disk "at the limit of handshakes"
disperse

crowd dial "$work/pki/127.0.1.1" "127.0.1.1:$port" 1024 1024
assert_eq "$count" 1024 "peers that got in at their first attempt"
disperse

crowd dial "$work/pki/127.0.1.1" "127.0.1.1:$port" 2060 64
assert_eq "$count" 2047 "peers that got in beside the real one"
assert_served_by_peers 2 disk "at the limit of peers"
disperse

crowd idle "$work/host1/socket" 4200
assert_eq "$(report 1 '.pools[0].mounts')" 1 "mounts, as vmcachectl sees them among idle clients"
wait_until 30 has_descriptors_below 4130
on 1 ctl drop >/dev/null
wait_obtainable 1 disk
assert_eq "$(log_lines 1 'a mount has attached')" 1 "attachments"
disperse

prlimit --pid "${peerd_of[1]}" --nofile=200:
crowd idle "$work/host1/socket" 300
assert_eq "$(report 1 '.pools[0].mounts')" 1 "mounts, as vmcachectl sees them with few descriptors"
disperse

stop_peerd 2
peers=(127.0.1.9:{10001..11030})
start_peerd 2
wait_until 30 report_is 2 '(.peers | length) == 1030 and
	([.peers[] | select(.problem | test("over 1024 peers"))] | length) == 6'
