# shellcheck shell=bash
# Sourced first by the tests with several hosts. They run in a network namespace of their own, where
# host N is 127.0.1.N, with a peerd and a mount of the common $images.
#
# A test that sets own_mounts=yes beforehand also gets a mount namespace, with an empty /run.
if [ "${VMCACHEFS_ISOLATED:-}" != $$ ] && [ "$(id -u)" = 0 ]; then
	VMCACHEFS_ISOLATED=$$ exec unshare --net ${own_mounts:+--mount} bash "$0" "$@"
fi
if [ -n "${own_mounts:-}" ] && [ "$(id -u)" = 0 ]; then
	# Our copies of other tests' mounts would keep those alive.
	findmnt -n -r -o TARGET,FSTYPE | awk '/vmcachefs-test\.| fuse\.vmcachefs$/ { print $1 }' |
		while read -r point; do umount -l -c "$(printf %b "$point")" 2>/dev/null; done
	mount -t tmpfs -o mode=755 none /run || exit
fi
# shellcheck source=tests/lib/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

ip link set lo up
declare -A peerd_of=()
port=7000
# So long that no answer is overtaken on a busy machine, and bytes can be counted.
peer_latency=1s

# Makes the certificates, and the list of peers that every host uses.
cluster() { # HOSTS
	local host addresses=()
	for ((host = 1; host <= $1; host++)); do
		addresses+=("127.0.1.$host")
		mkdir -p "$work/host$host/mnt"
	done
	"$root/build/vmcachectl" pki "$work/pki" "${addresses[@]}" >/dev/null
	peers=("${addresses[@]/%/:$port}")
}

on() { # HOST COMMAND...: runs one of lib.sh's functions on that host's mount
	mnt=$work/host$1/mnt state=$work/host$1/state "${@:2}"
}

# Writes the host's peerd.conf from $peers and these settings.
configure() { # HOST [KEY=VALUE]...
	printf '%s\n' "socket=$work/host$1/socket" "listen=127.0.1.$1:$port" \
		"tls_dir=$work/pki/127.0.1.$1" "peer_latency=$peer_latency" "${peers[@]/#/peer=}" \
		"${@:2}" >"$work/host$1/peerd.conf"
}

report() { # HOST JQ_FILTER
	"$root/build/vmcachectl" peers --json --socket "$work/host$1/socket" | gojq -er "$2"
}

report_is() { # HOST JQ_CONDITION
	report "$@" >/dev/null
}

peer_row() { # HOST PEER JQ_FILTER
	report "$1" ".peers[] | select(.address | startswith(\"127.0.1.$2:\")) | $3"
}

sees() { # HOST PEER STATE
	peer_row "$1" "$2" ".state == \"$3\"" >/dev/null
}

peerd_answers() { # HOST
	kill -0 "${peerd_of[$1]}" 2>/dev/null || fail "host $1's peerd exited at start"
	"$root/build/vmcachectl" peers --socket "$work/host$1/socket" &>/dev/null
}

start_peerd() { # HOST [KEY=VALUE]...
	configure "$@"
	"$bin/peerd" -f -c "$work/host$1/peerd.conf" 2>>"$work/host$1/peerd.log" &
	peerd_of[$1]=$!
	wait_until 30 peerd_answers "$1"
}

# Fails unless it exits cleanly, which includes the sanitizers' verdict.
stop_peerd() { # HOST
	local pid=${peerd_of[$1]}
	unset 'peerd_of[$1]'
	kill "$pid"
	wait "$pid" || fail "host $1's peerd exited with status $?"
}

crash_peerd() { # HOST
	kill -KILL "${peerd_of[$1]}"
	wait "${peerd_of[$1]}" 2>/dev/null || true
	unset 'peerd_of[$1]'
}

log_lines() { # HOST PATTERN
	grep -cE -- "$2" "$work/host$1/peerd.log" || true
}

has_logged() { # HOST PATTERN [TIMES]
	[ "$(log_lines "$1" "$2")" -ge "${3:-1}" ]
}

reload() { # HOST [KEY=VALUE]...
	local before outcome='read again'
	before=$(log_lines "$1" "$outcome")
	configure "$@"
	kill -HUP "${peerd_of[$1]}"
	wait_until 30 has_logged "$1" "$outcome" $((before + 1))
}

# A warning about certificates must be in the log, the report, and doctor's findings.
assert_warns() { # HOST TEXT
	has_logged "$1" "$2" || fail "host $1 has not logged: $2"
	grep -q "warning: .*$2" <<<"$("$bin/vmcachectl" peers --socket "$work/host$1/socket")" ||
		fail "host $1 does not report: $2"
	[ ! -v "daemon_of[$work/host$1/mnt]" ] ||
		grep -q "^warning *tls .*$2" <<<"$(on "$1" ctl doctor)" || fail "doctor omits: $2"
}

# Makes these lines the only source of names. It needs own_mounts.
use_hosts_file() { # LINE...
	printf '%s\n' "$@" >"$work/hosts"
	[ ! -e "$work/nsswitch.conf" ] || return 0
	echo "hosts: files" >"$work/nsswitch.conf"
	mount --bind "$work/hosts" /etc/hosts
	mount --bind "$work/nsswitch.conf" /etc/nsswitch.conf
	export RESOLV_MULTI=on
}

mount_host() { # HOST [OPTIONS]
	on "$1" start_mount "peerd_socket=$work/host$1/socket,cache_size=64M${2:+,$2}"
}

wait_attached() { # HOST
	wait_until 30 on "$1" status_is '.peer.attached | . == true or . == 1'
}

wait_connected() { # HOST...
	local host
	for host; do
		wait_until 30 report_is "$host" '.peers | all(.state == "up" or .state == "self")'
	done
}

# Starts hosts 1 to HOSTS, and waits until they all know each other.
start_cluster() { # HOSTS [MOUNT_OPTIONS]
	local host
	cluster "$1"
	for ((host = 1; host <= $1; host++)); do
		start_peerd "$host"
	done
	for ((host = 1; host <= $1; host++)); do
		mount_host "$host" "${2:-}"
	done
	for ((host = 1; host <= $1; host++)); do
		wait_connected "$host"
		wait_attached "$host"
	done
}

# Adds an image of random blocks, with a copy in $work to compare with.
new_image() { # NAME MEBIBYTES
	random_file "$work/$1" "$2"
	add_image "$work/$1" "$1"
}

read_image() { # HOST NAME [REQUEST_SIZE]
	dd if="$work/host$1/mnt/$2" bs="${3:-1M}" status=none | cmp - "$work/$2" ||
		fail "host $1 read $2 wrongly"
}

# Reads 8 MiB, in steps too long to be taken for a stream.
read_scattered() { # HOST NAME
	local i offsets=()
	for ((i = 0; i < 128; i++)); do
		offsets+=(-c "read -q $((i * 47 % 128 * 64))k 64k")
	done
	qemu-io -r -f raw "${offsets[@]}" "$work/host$1/mnt/$2"
}

learn_digests() { # HOST
	on "$1" ctl index "$work/host$1/mnt" >/dev/null
}

# How many blocks of the image a new mount on this host would get from others.
obtainable() { # HOST NAME [POOL]
	"$tools/peer_asker" "$work/host$1/socket" "${3:-default}" fetch "$work/$2"
}

is_obtainable() { # HOST NAME [POOL]
	[ "$(obtainable "$@")" = $(($(stat -c %s "$work/$2") / 4096)) ]
}

wait_obtainable() { # HOST NAME [POOL]
	wait_until 15 is_obtainable "$@"
}

# Empties the host's cache, and has it read the image with no help from storage.
assert_served_by_peers() { # HOST NAME WHAT
	on "$1" ctl drop >/dev/null
	wait_obtainable "$1" "$2"
	assert_device_reads 0 0 "$3" read_image "$1" "$2"
}

# Hosts 1 to HOSTS, which all know the digests of the image "disk". Only the first has its blocks.
start_with_first_warm() { # HOSTS MEBIBYTES
	local host
	counted_images
	new_image disk "$2"
	start_cluster "$1"
	for ((host = 1; host <= $1; host++)); do
		learn_digests "$host"
		on "$host" ctl drop >/dev/null
	done
	read_image 1 disk
	wait_obtainable 2 disk
}

# Starts host 2's read of "disk", and returns once half of it has arrived. The reader then waits.
begin_read() {
	on 2 ctl drop >/dev/null
	half=$(($(stat -c %s "$work/disk") / 2))
	exec {reading}<"$work/host2/mnt/disk"
	dd bs=256K count=$half iflag=count_bytes,fullblock status=none <&"$reading" >"$work/got"
}

finish_read() { # [REQUEST_SIZE]
	dd bs="${1:-64K}" status=none <&"$reading" >>"$work/got" || fail "the read failed"
	exec {reading}<&-
	reading=
	cmp "$work/got" "$work/disk" || fail "the read gave wrong bytes"
}

# Starts a stand-in guest that reads 64 blocks of a new image and then idles, and sets $guest.
start_idle_guest() { # HOST NAME
	local orders
	"$tools/guest" -create 64 "$images/$2" 1
	mkfifo "$work/orders"
	exec {orders}<>"$work/orders"
	printf 'request 1\nread 0 64\n' >&"$orders"
	"$tools/guest" -name "$2" "$work/host$1/mnt/$2" 1 <&"$orders" >/dev/null &
	guest=$!
	track "$guest"
}

is_frozen() { # PID
	! grep -q '^State:.[^T]' "/proc/$1/task/"*/status
}

# One thread takes the signal, and until it runs the others go on.
freeze() { # PID
	kill -STOP "$1"
	wait_until 30 is_frozen "$1"
}

milliseconds() {
	echo $((${EPOCHREALTIME/[.,]/} / 1000))
}

cleanup_hosts() {
	local result=$? host
	set +e
	trap '' INT TERM
	[ -z "${reading:-}" ] || exec {reading}<&-
	kill -CONT "${peerd_of[@]}" ${worker:+"$worker"} 2>/dev/null
	kill "${peerd_of[@]}" 2>/dev/null
	for host in "${!peerd_of[@]}"; do
		await_exit 30 "${peerd_of[$host]}" || kill -KILL "${peerd_of[$host]}"
		if ! wait "${peerd_of[$host]}" && [ "$result" = 0 ]; then
			echo "FAIL: host $host's peerd did not exit cleanly" >&2
			result=1
		fi
	done
	[ "$result" = 0 ] || [ "$result" = 77 ] || tail -n 15 "$work"/host*/peerd.log >&2
	(exit "$result")
	cleanup
}
trap cleanup_hosts EXIT
