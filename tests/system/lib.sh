# shellcheck shell=bash
# Sourced by every system test. Gives it a scratch directory with $images, $mnt and $state, and
# removes its processes, mounts and loop devices however it ends.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
bin=${VMCACHEFS_BIN:-$root/build}
tools=$root/build/tools
export tools

fail() {
	echo "FAIL: $*" >&2
	exit 1
}

# The runner reports exit status 77 as a skip, with the last line of output as its reason.
skip() {
	echo "$*"
	exit 77
}

[ "$(id -u)" = 0 ] || skip "mounts and loop devices need root"
[ -c /dev/fuse ] || skip "there is no /dev/fuse"

work=$(mktemp -d "${TMPDIR:-/var/tmp}/vmcachefs-test.XXXXXX")
chmod 755 "$work"
images=$work/images mnt=$work/mnt state=$work/state
mkdir "$images" "$mnt"
declare -A daemon_of=()
children=() mounts=() loops=()

assert_eq() { # ACTUAL EXPECTED WHAT
	[ "$1" = "$2" ] || fail "$3: got '$1', expected '$2'"
}

assert_le() { # ACTUAL LIMIT WHAT
	[ "$1" -le "$2" ] || fail "$3: got $1, expected at most $2"
}

assert_ge() { # ACTUAL LIMIT WHAT
	[ "$1" -ge "$2" ] || fail "$3: got $1, expected at least $2"
}

wait_until() { # SECONDS COMMAND...
	local deadline=$((SECONDS + $1))
	shift
	until "$@"; do
		[ "$SECONDS" -le "$deadline" ] || fail "timed out waiting for: $*"
		sleep 0.05
	done
}

track() { # PID: a background process to end at exit
	children+=("$1")
}

ctl() { # COMMAND...: vmcachectl on $mnt
	"$bin/vmcachectl" -m "$mnt" "$@"
}

status() { # JQ_FILTER
	ctl status --json | jq -er "$1"
}

answers() {
	kill -0 "${daemon_of[$mnt]}" 2>/dev/null || fail "vmcachefs exited at start"
	ctl status >/dev/null 2>&1
}

# Mounts $images on $mnt. For a second mount: mnt=DIR state=DIR start_mount
start_mount() { # [OPTIONS]
	"$bin/vmcachefs" -f "$images" "$mnt" -o "config=/dev/null,state_dir=$state${1:+,$1}" \
		2>>"$work/daemon.log" &
	daemon_of[$mnt]=$!
	wait_until 30 answers
}

# Unmounts, and fails unless the daemon exits cleanly, which includes the sanitizers' verdict.
stop_mount() {
	local pid=${daemon_of[$mnt]}
	umount "$mnt"
	unset 'daemon_of[$mnt]'
	wait "$pid" || fail "vmcachefs exited with status $?"
}

crash_mount() {
	local pid=${daemon_of[$mnt]}
	kill -KILL "$pid"
	wait "$pid" 2>/dev/null || true
	unset 'daemon_of[$mnt]'
	umount -l "$mnt"
}

# Puts a new filesystem on a loop device under DIRECTORY, and sets $loop to the device.
loop_filesystem() { # DIRECTORY SIZE SECTOR_BYTES MKFS_COMMAND...
	local directory=$1 size=$2 sector=$3 file
	shift 3
	file=$(mktemp "$work/disk.XXXXXX")
	truncate -s "$size" "$file"
	loop=$(losetup --find --show --sector-size "$sector" "$file") || skip "no free loop device"
	loops+=("$loop")
	"$@" "$loop" >/dev/null
	mount "$loop" "$directory"
	mounts+=("$directory")
}

device_read_bytes() { # bytes that $loop has read, by the kernel's count
	awk '{ printf "%.0f\n", $3 * 512 }' "/sys/block/${loop##*/}/stat"
}

random_file() { # PATH MEBIBYTES
	dd if=/dev/urandom of="$1" bs=1M count="$2" iflag=fullblock status=none
}

cleanup() {
	local result=$? pid point i
	set +e
	trap '' INT TERM
	for pid in "${children[@]}"; do
		# A child that has been waited for is gone, and its number may be another's by now.
		if jobs -p | grep -qx "$pid"; then
			kill -KILL "$pid"
			timeout 5 tail -s 0.02 --pid="$pid" -f /dev/null
		fi 2>/dev/null
	done
	for point in "${!daemon_of[@]}"; do
		pid=${daemon_of[$point]}
		umount "$point" 2>/dev/null || umount -l "$point"
		timeout 30 tail -s 0.02 --pid="$pid" -f /dev/null || kill -KILL "$pid"
		if ! wait "$pid" && [ "$result" = 0 ]; then
			echo "FAIL: vmcachefs did not exit cleanly" >&2
			result=1
		fi
	done
	for ((i = ${#mounts[@]} - 1; i >= 0; i--)); do
		umount "${mounts[i]}" 2>/dev/null || umount -l "${mounts[i]}" 2>/dev/null
	done
	for i in "${loops[@]}"; do
		losetup -d "$i"
	done
	if [ "$result" != 0 ] && [ "$result" != 77 ] && [ -s "$work/daemon.log" ]; then
		tail -n 80 "$work/daemon.log" >&2
	fi
	rm -rf --one-file-system "$work"
	exit "$result"
}
trap cleanup EXIT
trap 'exit 143' INT TERM
