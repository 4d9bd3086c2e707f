#!/bin/bash
# Usage: peers.sh [hits|frozen|summaries|crowds]...
# Measures these, or all, on hosts that are loopback addresses. Fails if a target is missed.
#
#   hits        a peer hit against a local one: at most 6 times as long for 4 KiB, and at least a
#               tenth of the throughput for 1 MiB
#   frozen      a large read while the peer is frozen: at most twice as long as alone, plus a second
#   summaries   memory, traffic, false hits and delay among HOSTS hosts (17). Each claims BLOCKS
#               blocks (1048576) and replaces RATE of them a second (2560).
#   crowds      the time for 1024 peers that dial at once, and the longest wait for peerd meanwhile
#               and while a mount with 16 GiB attaches and leaves
#
# Run it as root, after `make all tools`.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../lib/peer.sh"

peer_latency=5ms mebibytes=256 hosts=${HOSTS:-17} missed=()

median() {
	sort -g | awk '{ values[NR] = $1 } END { print values[int((NR + 1) / 2)] }'
}

holds() { # JQ_CONDITION
	jq -en "$1" >/dev/null
}

# The second host has no cache, so each of its reads goes to the first.
start_pair() {
	[ -e "$images/disk" ] || { counted_images $((2 * mebibytes))M && new_image disk $mebibytes; }
	start_cluster 2
	on 1 ctl set cache_size=$((2 * mebibytes))M >/dev/null
	on 2 ctl set cache_size=0 >/dev/null
	learn_digests 2
	read_image 1 disk
	wait_obtainable 2 disk
}

stop_hosts() {
	local host
	for host in "${!peerd_of[@]}"; do
		[ ! -v "daemon_of[$work/host$host/mnt]" ] || on "$host" stop_mount
		stop_peerd "$host"
	done
}

reads_per_second() { # HOST PATTERN SIZE
	fio --name=hits --filename="$work/host$1/mnt/disk" --readonly --direct=1 --rw="$2" --bs="$3" \
		--time_based --runtime=1 --output-format=json | jq '.jobs[0].read.iops'
}

# Prints the medians of five rounds: reads a second of each kind, and local ones for one from a peer.
compare() { # PATTERN SIZE
	local column
	for _ in {1..5}; do
		echo "$(reads_per_second 1 "$@") $(reads_per_second 2 "$@")"
	done | awk '{ print $1, $2, $1 / $2 }' >"$work/rounds"
	for column in 1 2 3; do
		cut -d' ' -f$column "$work/rounds" | median
	done | xargs
}

hits() {
	local here there ratio
	start_pair
	read -r here there ratio < <(compare randread 4k)
	printf '4 KiB: %.0f us local, %.0f us from a peer, %.1f times as long\n' \
		"$(jq -n "1e6 / $here")" "$(jq -n "1e6 / $there")" "$ratio"
	holds "$ratio <= 6" || missed+=("4 KiB")
	read -r here there ratio < <(compare read 1m)
	printf '1 MiB: %.0f MiB/s local, %.0f MiB/s from a peer, %.2f of it\n' "$here" "$there" \
		"$(jq -n "1 / $ratio")"
	holds "$ratio <= 10" || missed+=("1 MiB")
	on 2 status_is '.read_bytes | .storage < .peer / 100' || fail "over 1% came from storage"
	stop_hosts
}

time_read() {
	local began
	began=$(milliseconds)
	dd if="$work/host2/mnt/disk" of=/dev/null bs=1M status=none
	echo $(($(milliseconds) - began))
}

frozen() {
	local -A victims times
	local name alone
	start_pair
	on 1 find_worker
	victims=(["the peer's peerd"]=${peerd_of[1]} ["its own peerd"]=${peerd_of[2]}
		["the peer's mount"]=$worker)
	for name in "${!victims[@]}"; do
		kill -STOP "${victims[$name]}"
		times[$name]=$(time_read)
		kill -CONT "${victims[$name]}"
		wait_obtainable 2 disk
		# For the heartbeat after which the mount asks again.
		sleep 1.5
	done
	stop_peerd 1
	alone=$(for _ in 1 2 3; do time_read; done | median)
	echo "$mebibytes MiB without peers: $alone ms"
	for name in "${!times[@]}"; do
		echo "  with $name frozen: ${times[$name]} ms"
		[ "${times[$name]}" -le $((2 * alone + 1000)) ] || missed+=("$name frozen")
	done
	on 1 stop_mount
	stop_hosts
}

# Of all hosts together, with the headers of TLS, TCP and IP.
wire_bytes() {
	awk '$1 == "lo:" { print $2 }' /proc/net/dev
}

busy_nanoseconds() {
	cut -d' ' -f1 "/proc/${peerd_of[1]}/schedstat"
}

traffic() { # WHAT
	local wire busy began elapsed
	wire=$(wire_bytes) busy=$(busy_nanoseconds) began=$(milliseconds)
	sleep 5
	elapsed=$(($(milliseconds) - began))
	printf '%s: a host sends %.1f KiB/s, and its peerd takes %.2f%% of a core\n' "$1" \
		"$(jq -n "($(wire_bytes) - $wire) / $hosts / 1.024 / $elapsed")" \
		"$(jq -n "($(busy_nanoseconds) - $busy) / 1e4 / $elapsed")"
}

hold() { # HOST ARGUMENT...
	"$tools/peer_holder" "$work/host$1/socket" "${@:2}" &
	track $!
	holders+=($!)
}

summaries() {
	local blocks=${BLOCKS:-1048576} rate=${RATE:-2560} host holders=() began
	local others=$((hosts - 1))
	cluster "$hosts"
	peer_latency=1s
	for host in $(seq "$hosts"); do
		start_peerd "$host"
	done
	for host in $(seq "$hosts"); do
		wait_connected "$host"
		hold "$host" keys "$blocks" "$rate"
		wait_until 60 report_is "$host" ".pools[0].blocks > $blocks * 0.999"
	done
	wait_until 60 report_is 1 ".summaries.peer_bytes >= $others * 2 * $blocks"
	sleep 1
	report 1 "\"$others peers of $blocks blocks: \(.summaries.own_bytes / $blocks * 10 | round / 10) \" +
		\"bytes for an own block, \(.summaries.peer_bytes / $others / $blocks * 100 | round / 100) \" +
		\"for a peer's, \((.summaries.own_bytes + .summaries.peer_bytes) / $MiB | round) MiB\""
	awk '$1 == "RssAnon:" { printf "peerd is %.0f MiB\n", $2 / 1024 }' "/proc/${peerd_of[1]}/status"
	traffic "at rest"
	kill -USR1 "${holders[@]}"
	traffic "replacing $rate blocks a second"

	random_file "$work/absent" 64
	obtainable 1 absent >/dev/null
	printf 'false hits: %.2f%% for each peer\n' \
		"$(report 1 "[.peers[].false_hits] | add / 16384 / $others * 100")"

	for _ in {1..9}; do
		random_file "$work/new" 1
		began=$(milliseconds)
		hold 2 file "$work/new"
		wait_obtainable 1 new
		echo $(($(milliseconds) - began))
		# A new file each time, since the holder maps it.
		rm "$work/new"
	done >"$work/delays"
	echo "a new block is found after at most $(sort -n "$work/delays" | tail -n 1) ms"
	[ "$(sort -n "$work/delays" | tail -n 1)" -le 2000 ] || missed+=("staleness")
	kill "${holders[@]}"
	wait "${holders[@]}" || true
	stop_hosts
	peer_latency=5ms
}

longest_wait() { # WHAT COMMAND...
	local probe
	"$tools/peer_crowd" probe "$work/host1/socket" 6 >"$work/wait" &
	probe=$!
	sleep 0.2
	"${@:2}"
	wait $probe
	echo "$1: peerd's longest answer took $(<"$work/wait") ms"
}

dial_at_once() {
	local began count
	began=$(milliseconds)
	read -r count < <(exec "$tools/peer_crowd" dial "$work/pki/127.0.1.1" "127.0.1.1:$port" 1024 1024)
	echo "$count of 1024 peers got in at their first attempt, in $(($(milliseconds) - began)) ms"
	kill $!
	[ "$count" = 1024 ] || missed+=("peers at once")
}

crowds() {
	local holders=()
	cluster 2
	start_peerd 1
	start_peerd 2
	longest_wait "while they dial" dial_at_once
	obtainable 2 host1/peerd.conf >/dev/null
	longest_wait "while 16 GiB are announced" hold 1 keys $((4 * MiB)) 0
	hold 1 keys $((4 * MiB)) 0
	wait_until 60 report_is 1 ".pools[0].blocks > 8 * $MiB * 0.999"
	longest_wait "while one of two such mounts leaves" kill "${holders[0]}"
	kill "${holders[1]}"
	wait "${holders[@]}" || true
	stop_hosts
}

[ $# -gt 0 ] || set -- hits frozen summaries crowds
for part; do
	case $part in
	hits) hits ;;
	frozen) frozen ;;
	summaries) summaries ;;
	crowds) crowds ;;
	*) fail "$part: use hits, frozen, summaries or crowds" ;;
	esac
done
[ ${#missed[@]} = 0 ] || fail "targets missed: ${missed[*]}"
