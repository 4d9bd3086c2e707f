#!/bin/bash
# One name stands for several hosts, among them this one, and follows the resolver.
own_mounts=yes
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

cluster 3
use_hosts_file 127.0.1.{1,2}' pool.test'
peers=("pool.test:$port")
for host in 1 2 3; do
	start_peerd $host
done

has_peers() { # ADDRESS_AND_STATE...
	[ "$(report 1 '[.peers[] | .address + "=" + .state] | sort | join(" ")')" = "$*" ]
}
wait_until 30 has_peers "127.0.1.1:$port=self" "127.0.1.2:$port=up"
use_hosts_file 127.0.1.{1,3}' pool.test'
reload 1
wait_until 30 has_peers "127.0.1.1:$port=self" "127.0.1.3:$port=up"
