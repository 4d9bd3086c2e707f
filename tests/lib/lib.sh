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
# A function that ends what would keep processes from exiting, such as a stall.
before_cleanup=:

assert_eq() { # ACTUAL EXPECTED WHAT
	[ "$1" = "$2" ] || fail "$3: got '$1', expected '$2'"
}

assert_le() { # ACTUAL LIMIT WHAT
	[ "$1" -le "$2" ] || fail "$3: got $1, expected at most $2"
}

assert_ge() { # ACTUAL LIMIT WHAT
	[ "$1" -ge "$2" ] || fail "$3: got $1, expected at least $2"
}

# Starting a process costs more than most of what tests wait for, so this reads a silent pipe.
exec {silence}<> <(:)
pause() { # MILLISECONDS, under 1000
	local seconds
	printf -v seconds 0.%03d "$1"
	read -r -t "$seconds" -u "$silence" _ || true
}

# Gives up once the time has passed and it has also made two tries for each second. The tries slow
# down with the machine, so a busy host, even one that a VM cannot see, gets more time.
wait_until() { # SECONDS COMMAND...
	local deadline=$((SECONDS + $1)) tries_left=$((2 * $1)) pause_ms=20
	shift
	until "$@"; do
		((--tries_left > 0 || SECONDS <= deadline)) || fail "timed out waiting for: $*"
		pause $pause_ms
		pause_ms=$((pause_ms < 100 ? pause_ms * 3 / 2 : pause_ms))
	done
}

track() { # PID: a background process to end at exit
	children+=("$1")
}

ctl() { # COMMAND...: vmcachectl on $mnt
	"$bin/vmcachectl" -m "$mnt" "$@"
}

# Tests poll with this, and both a sanitized program and jq itself take long to start.
status() { # JQ_FILTER
	"$root/build/vmcachectl" -m "$mnt" status --json | gojq -er "$1"
}

answers() {
	kill -0 "${daemon_of[$mnt]}" 2>/dev/null || fail "vmcachefs exited at start"
	"$root/build/vmcachectl" -m "$mnt" status >/dev/null 2>&1
}

# Mounts $images on $mnt. For a second mount: mnt=DIR state=DIR start_mount
# With TEST_ENGINE set, the daemon is refused what the better engines need, and must run that one.
start_mount() { # [OPTIONS]
	local wrapper=()
	case ${TEST_ENGINE:-} in
	aio) wrapper=("$tools/refuse" io_uring) ;;
	threads) wrapper=("$tools/refuse" "io_uring,aio") ;;
	esac
	"${wrapper[@]}" "$bin/vmcachefs" -f "$images" "$mnt" \
		-o "config=/dev/null,state_dir=$state${1:+,$1}" 2>>"$work/daemon.log" &
	daemon_of[$mnt]=$!
	wait_until 30 answers
	[ -z "${TEST_ENGINE:-}" ] || assert_eq "$(status .engine)" "$TEST_ENGINE" "the engine"
}

# Unmounts, and fails unless the daemon exits cleanly, which includes the sanitizers' verdict.
stop_mount() {
	local pid=${daemon_of[$mnt]}
	# A subshell that has inherited an open image may not have ended yet.
	wait_until 10 umount "$mnt"
	unset 'daemon_of[$mnt]'
	wait "$pid" || fail "vmcachefs exited with status $?"
}

# Sets $worker to the supervisor's only child, without asking the mount; fails if there is none.
find_worker() {
	local pid=${daemon_of[$mnt]} other
	read -r worker other <"/proc/$pid/task/$pid/children" || true
	[ -n "$worker" ] && [ -z "$other" ]
}

# Ends the supervisor and the worker at once.
crash_mount() {
	local pid=${daemon_of[$mnt]} worker
	wait_until 10 find_worker
	kill -KILL "$pid" "$worker"
	wait "$pid" 2>/dev/null || true
	wait_until 30 has_exited "$worker"
	unset 'daemon_of[$mnt]'
	umount -l "$mnt"
}

# Puts a new filesystem on a loop device under DIRECTORY, and sets $loop to the device and
# $loop_file to the file behind it.
loop_filesystem() { # DIRECTORY SIZE SECTOR_BYTES MKFS_COMMAND...
	local directory=$1 size=$2 sector=$3
	shift 3
	loop_file=$(mktemp "$work/disk.XXXXXX")
	truncate -s "$size" "$loop_file"
	loop=$(losetup --find --show --sector-size "$sector" "$loop_file") ||
		skip "no free loop device"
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

export KiB=1024 MiB=$((1024 * 1024))
# What a filesystem may read of its own metadata while a test counts image data.
metadata_slack=$((128 * KiB))

memory_filesystem() { # DIRECTORY TYPE [OPTIONS]
	mount -t "$2" -o "mode=755${3:+,$3}" none "$1"
	mounts+=("$1")
}

# Gives $images a device of its own, so that the kernel's count is the test's alone.
counted_images() { # [SIZE]
	loop_filesystem "$images" "${1:-256M}" 512 mkfs.ext4 -q -b 4096 -I 256
}

# Copies a file into $images, leaving nothing for the device to write or the page cache to answer.
add_image() { # SOURCE NAME
	dd if="$1" of="$images/$2" bs=1M conv=sparse,fsync status=none
	dd if="$images/$2" iflag=nocache count=0 status=none
}

put() { # FILE OFFSET [DD_OPERAND...]: writes standard input there
	dd of="$1" seek="$2" bs=1M oflag=seek_bytes iflag=fullblock conv=notrunc status=none "${@:3}"
}

slice() { # FILE OFFSET LENGTH
	dd if="$1" skip="$2" count="$3" bs=1M iflag=skip_bytes,count_bytes status=none
}

assert_same() { # FILE EXPECTED_FILE
	dd if="$1" bs=1M status=none | cmp - "$2" || fail "$1 differs from $2"
}

# Runs a command, and bounds the bytes of image data that $loop reads meanwhile.
assert_device_reads() { # AT_LEAST AT_MOST WHAT COMMAND...
	local before bytes
	before=$(device_read_bytes)
	"${@:4}"
	bytes=$(($(device_read_bytes) - before))
	echo "$3: $bytes bytes from the device"
	assert_ge "$bytes" "$1" "$3: bytes from the device"
	assert_le "$bytes" $(($2 + metadata_slack)) "$3: bytes from the device"
}

assert_fails() { # MESSAGE_PATTERN COMMAND...: leaves the output in $message
	if message=$(LC_ALL=C "${@:2}" 2>&1); then
		fail "succeeded: ${*:2}"
	fi
	grep -qiE -- "$1" <<<"$message" || fail "${*:2}: expected '$1' in: $message"
}

status_is() { # JQ_CONDITION
	status "$1" >/dev/null
}

indexed_bytes() { # NAME
	status "[.images[] | select(.path == \"$1\").indexed_bytes] | add // 0"
}

index_entries() { # SUB_DATABASE
	mdb_stat -n -s "$1" "$state/index.mdb" | awk '$1 == "Entries:" { print $2 }'
}

remount() { # [OPTIONS]
	stop_mount
	start_mount "$@"
}

as_nobody() { # COMMAND...
	setpriv --reuid=65534 --regid=65534 --clear-groups "$@"
}

is_mounted() {
	findmnt -n --mountpoint "$mnt" >/dev/null
}

has_exited() { # PID: also true of a zombie, since nothing may be there to reap a daemon
	! grep -qs '^State:.[^Z]' "/proc/$1/task/"*/status
}

sanitized() {
	grep -qaE '__[at]san_init' "$bin/vmcachefs"
}

await_exit() { # SECONDS CHILD
	local deadline=$((SECONDS + $1))
	while kill -0 "$2" 2>/dev/null; do
		[ "$SECONDS" -le "$deadline" ] || return 1
		pause 10
	done
}

cleanup() {
	local result=$? running pid point i
	set +e
	trap '' INT TERM
	$before_cleanup
	running=" $(jobs -p) "
	running=${running//$'\n'/ }
	for pid in "${children[@]}"; do
		# A child that has been waited for is gone, and its number may be another's by now.
		if [[ $running == *" $pid "* ]]; then
			kill -KILL "$pid"
			await_exit 5 "$pid"
		fi 2>/dev/null
	done
	for point in "${!daemon_of[@]}"; do
		pid=${daemon_of[$point]}
		umount "$point" 2>/dev/null || umount -l "$point"
		if ! await_exit 30 "$pid"; then
			mnt=$point find_worker
			kill -KILL "$pid" "$worker"
		fi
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
