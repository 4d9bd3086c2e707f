# shellcheck shell=bash
# Images on a stand-in for a network filesystem; see tests/tools/network_fs.c. Sourced after lib.sh.
# shellcheck disable=SC2034,SC2154

# Serves the files of $server at DIRECTORY. They are in memory, so that no disk adds to the delay.
# The stand-in caches attributes, so put a file into $server before DIRECTORY is asked for it.
network_filesystem() { # DIRECTORY MICROSECONDS [FLUSH_MICROSECONDS]
	network=$1 server=$1.server
	mkdir -p "$network" "$server"
	memory_filesystem "$server" tmpfs
	# It is not tracked, because it must outlive what is mounted above it. Its unmount ends it.
	setpriv --pdeathsig KILL "$tools/network_fs" "$2" "$server" "$network" "${@:3}" &
	mounts+=("$network")
	wait_until 30 test -e "$network/.counts"
}

# Prints the round trips of each kind, and the bytes that were read, since the stand-in started.
network_counts() {
	cat "$network/.counts"
}

# Prints a JSON object of the round trips since network_counts printed COUNTS.
round_trips_since() { # COUNTS
	# shellcheck disable=SC2016
	gojq -nc --arg before "$1" --arg after "$(network_counts)" '
		[$before, $after | split(" ")[:5] | map(tonumber)] | transpose | map(.[1] - .[0])
		| { reads: .[0], writes: .[1], stats: .[2], flushes: .[3], others: .[4], round_trips: add }'
}

# Holds a file's reads, writes and flushes, until end_stall or the end of the test.
begin_stall() { # NAME
	before_cleanup=end_stall
	echo "hold $1" >>"$network/.stall"
}

# What is held stays so, and new requests overtake it.
pass_new_requests() {
	echo pass >>"$network/.stall"
}

end_stall() {
	echo release >>"$network/.stall"
}

holds_at_least() { # READS WRITES
	local reads writes
	read -r reads writes _ <"$network/.stall"
	((reads >= $1 && writes >= $2))
}
