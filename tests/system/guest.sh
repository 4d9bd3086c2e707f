# shellcheck shell=bash
# Sourced by the tests with stand-in guests, which tests/tools/guest.c describes. Sizes are in
# blocks, of which a mebibyte has 256.
# shellcheck source=tests/system/lib.sh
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

# Sets $storage_reads to the blocks that $loop read for each 100 of the guest's misses, in tenths.
measure() { # GUEST COMMAND...
	local before
	before=$(device_read_bytes)
	tell "$@"
	export storage_reads=$((1000 * ($(device_read_bytes) - before) / BLOCK / misses))
}

tenths() { # NUMBER
	echo "$(($1 / 10)).$(($1 % 10))"
}
