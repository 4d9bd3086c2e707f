# shellcheck shell=bash
# Prints frames as docs/reference/protocol.md describes them, without any of the programs' code.

declare -A frame_types=([hello]=1 [ping]=2 [pong]=3 [state]=4 [fetch]=5 [keep]=6 [answer]=7
	[ask_digests]=8 [digests]=9 [holdings]=10 [summary_start]=11 [summary_range]=12
	[summary_delta]=13 [lend]=14 [blame]=15 [report]=16 [peeked]=17 [ask_proven]=18 [pools]=19)
declare -A roles=([peer]=1 [mount]=2 [asker]=3 [control]=4 [express]=5)

# shellcheck disable=SC2034 # it is for $pool_name
default_pool=0x746c7561666564

fields() { # BYTES:NUMBER...
	local field number i escapes='' escape
	for field; do
		number=$((${field#*:}))
		for ((i = 0; i < ${field%%:*}; i++, number >>= 8)); do
			printf -v escape '\\x%02x' $((number & 255))
			escapes+=$escape
		done
	done
	printf %b "$escapes"
}

# Set $pool to address one.
header() { # TYPE LENGTH
	fields "4:$2" "1:${frame_types[$1]:-$1}" 1:0 2:0 4:1 4:0 "8:${pool:-0}"
}

frame() { # TYPE [BYTES:NUMBER]...
	local field length=0
	for field in "${@:2}"; do
		length=$((length + ${field%%:*}))
	done
	header "$1" $length
	fields "${@:2}"
}

# For the pool named "p", or the one whose name is the bytes of the number $pool_name.
hello() { # ROLE [VERSION]
	frame hello 4:0x66636d76 "2:${2:-1}" "2:${roles[$1]}" 8:1234 "64:${pool_name:-0x70}"
}
