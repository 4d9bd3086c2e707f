#!/bin/bash
# Two hosts under pressure hold a shared set about once between them, and do not both drop it.
# concurrent
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

# Each cache holds the shared set, and then has too little room for the host's own.
counted_images
new_image shared 4
new_image own1 6
new_image own2 6
cluster 2
for host in 1 2; do
	mount_host $host cache_size=5M
	read_image $host shared
done
start_peerd 1
start_peerd 2
wait_connected 1 2

# A mount of another host would be asked too, so each is counted while its peerd lists no peer.
count_held() { # HOST
	peers=()
	reload "$1"
	wait_until 30 report_is "$1" '.peers == []'
	obtainable "$1" shared
}

work_on_both() {
	{ read_image 1 shared && read_image 1 own1; } &
	track $!
	read_image 2 shared
	read_image 2 own2
	wait $!
}

have_yielded() {
	work_on_both
	[ $(($(on 1 status .peer.yielded_blocks) + $(on 2 status .peer.yielded_blocks))) -ge 1000 ]
}
wait_until 30 have_yielded
work_on_both
together=$(obtainable 1 shared)
copies=$(($(count_held 1) + $(count_held 2)))
echo "$together of 1024 shared blocks are held, in $copies copies"
assert_ge "$together" $((1024 * 98 / 100)) "shared blocks that either host holds"
assert_le $copies $((1024 * 11 / 10)) "copies of 1024 shared blocks"
