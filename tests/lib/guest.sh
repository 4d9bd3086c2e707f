# shellcheck shell=bash
# Sourced by the tests with stand-in guests, which tests/tools/guest.c describes. Sizes are in
# blocks, of which a mebibyte has 256.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

[ -d /sys/kernel/mm/ksm ] || skip "the kernel has no KSM, so no memory is mergeable"

export BLOCK=4096
declare -A pid_of=() orders_to=() answers_from=()

seeded_image() { # NAME SEED BLOCKS
	"$tools/guest" -create "$3" "$images/$1" "$2"
}

# The name is for the functions below. The mount sees one only if an argument gives it.
start_unnamed_guest() { # GUEST ARGUMENT...
	local orders answers
	mkfifo "$work/orders" "$work/answers"
	"$tools/guest" "${@:2}" <"$work/orders" >"$work/answers" &
	pid_of[$1]=$!
	track $!
	exec {orders}>"$work/orders" {answers}<"$work/answers"
	orders_to[$1]=$orders answers_from[$1]=$answers
	rm "$work/orders" "$work/answers"
}

start_guest() { # GUEST [OPTION]... IMAGE SEED
	start_unnamed_guest "$1" -name "$@"
}

kill_guest() { # GUEST
	kill -KILL "${pid_of[$1]}"
	wait "${pid_of[$1]}" 2>/dev/null || true
}

order() { # GUEST COMMAND...: does not wait
	echo "${*:2}" >&"${orders_to[$1]}"
}

await() { # GUEST: sets $misses and $slowest_read_us from its answer to the oldest order
	export misses slowest_read_us
	read -r -t 150 -u "${answers_from[$1]}" misses slowest_read_us ||
		fail "guest $1 has failed or hangs"
}

tell() { # GUEST COMMAND...
	order "$@"
	await "$1"
}

# Has a guest make its accesses a few at a time, and lets the mount catch up with the scans and
# rescues that each step has made due. The guest's clock is its reads, so this drives that clock,
# and a busy machine cannot change the result. Sets $misses to the total.
tell_in_steps() { # GUEST COMMAND BLOCKS ACCESSES STEP
	local made total=0
	for ((made = 0; made < $4; made += $5)); do
		tell "$1" "$2" "$3" "$5"
		total=$((total + misses))
		"$root/build/vmcachectl" -m "$mnt" scan --due
	done
	misses=$total
}

guest_status() { # GUEST JQ_FILTER
	status ".guests[] | select(.pid == ${pid_of[$1]}) | $2"
}

guest_is() { # GUEST JQ_CONDITION
	guest_status "$@" >/dev/null
}

# A fingerprint is only a hint, so a table may lose a few.
wait_until_held() { # GUEST BLOCKS
	wait_until 30 guest_is "$1" ".held_bytes | . >= $2 * $BLOCK * 0.98 and . <= $2 * $BLOCK"
}

scans_have_stopped() { # GUEST
	local scans
	scans=$(guest_status "$1" .scans)
	sleep 0.6
	guest_is "$1" ".scans == $scans"
}

# Sets $storage_reads to the blocks that $loop read for each 100 of the guest's misses, in tenths.
measure() { # GUEST COMMAND...
	count_storage_reads tell "$@"
}

measure_in_steps() { # GUEST COMMAND BLOCKS ACCESSES STEP
	count_storage_reads tell_in_steps "$@"
}

count_storage_reads() { # COMMAND...
	local before
	before=$(device_read_bytes)
	"$@"
	export storage_reads=$((1000 * ($(device_read_bytes) - before) / BLOCK / misses))
}

tenths() { # NUMBER
	echo "$(($1 / 10)).$(($1 % 10))"
}

# Runs a command, and sets $served to the blocks that the mount took from SOURCE meanwhile.
count_served() { # SOURCE COMMAND...
	local before
	before=$(status ".read_bytes.$1")
	"${@:2}"
	export served=$((($(status ".read_bytes.$1") - before) / BLOCK))
}

# An indexed image, none of which is cached, on a counted device.
mount_seeded_disk() { # BLOCKS OPTIONS
	counted_images
	seeded_image disk 1 "$1"
	start_mount "$2"
	ctl index "$mnt" >/dev/null
	ctl drop >/dev/null
}

# Starts a guest that reads these blocks of the disk, and waits until the mount has seen them there.
start_holder() { # GUEST FIRST BLOCKS [OPTION]...
	start_guest "$1" "${@:4}" "$mnt/disk" 1
	tell "$1" request 16
	tell "$1" read "$2" "$3"
	wait_until_held "$1" "$3"
}

# Reads and checks blocks of the disk in a process that is gone afterwards, and never holds them.
pass_through() { # FIRST BLOCKS [SEED]
	printf 'request 16\nread %d %d\n' "$1" "$2" |
		timeout 60 "$tools/guest" -anonymous -pages 16 "$mnt/disk" "${3:-1}" >/dev/null ||
		fail "reading $2 blocks from block $1"
}

# The slack is for the cache's share and for hints that were lost.
assert_served_by_guests() { # FIRST BLOCKS WHAT [SEED]
	count_served guest assert_device_reads 0 $(($2 * BLOCK / 50)) "$3" \
		pass_through "$1" "$2" "${4:-1}"
	assert_ge "$served" $(($2 * 98 / 100 - $(status .cache.size) / BLOCK)) "$3: blocks from guests"
}

# Repeats a command until the guest has obeyed its order. Then as `await`.
while_busy() { # GUEST COMMAND...
	until read -r -t 0 -u "${answers_from[$1]}"; do
		"${@:2}"
	done
	await "$1"
}
