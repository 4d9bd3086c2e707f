#!/bin/bash
# Each configured host has one row and one state, whatever its name resolves to.
own_mounts=yes
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

cluster 3
use_hosts_file '127.0.1.1 one' '::1 one' '127.0.1.2 two' '::1 two' '127.0.1.3 three' '127.0.1.33 three'
"$root/build/vmcachectl" pki "$work/pki" three,127.0.1.3 >/dev/null
cp "$work"/pki/three/* "$work/pki/127.0.1.3"
peers=({one,two,three,tow}":$port")
for host in 1 2 3; do
	start_peerd $host
done
mount_host 1

has_rows() { # STATE...
	[ "$(report 1 '[.peers[].state] | join(" ")')" = "$*" ]
}
wait_until 30 has_rows self up up down
wait_until 30 report_is 1 '.peers[3] | .name == "tow:7000" and (.problem | test("does not resolve"))'
grep -q "^down .* tow:7000: its name does not resolve" <<<"$(on 1 ctl peers)" || fail "peers omits it"
assert_eq "$(on 1 ctl doctor | grep '^warning *peers' | tr -s ' ' | cut -d: -f1)" "warning peers tow" \
	"doctor's warnings"
assert_eq "$(on 1 ctl metrics | awk '/^vmcachefs_peerd_peer_up/ { print $NF }' | xargs)" "1 1 0" \
	"the peers' metrics"

stop_peerd 2
unset 'peers[3]'
reload 1
wait_until 30 has_rows self down up
assert_eq "$(report 1 '.peers[1].address')" "127.0.1.2:$port" "the address that is shown"

# Of a name for several hosts, one that is down is not hidden.
use_hosts_file 127.0.1.{1,2,3}' all' '::1 all'
peers=("all:$port")
reload 1
has_states() { # STATE...
	[ "$(report 1 '[.peers[].state] | sort | join(" ")')" = "$*" ]
}
wait_until 30 has_states down self up
