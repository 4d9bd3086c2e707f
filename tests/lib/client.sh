# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets them
# Sourced after lib.sh. Drives tests/tools/client.c, which keeps an image open as a guest does.

declare -A client_pid=() client_input=() client_output=()

assert_answer() { # NAME EXPECTED WHAT
	local answer
	read -r -t 60 -u "${client_output[$1]}" answer || fail "client $1 ended or hung: $3"
	assert_eq "$answer" "$2" "client $1: $3"
}

has_answered() { # NAME
	read -r -t 0 -u "${client_output[$1]}"
}

# For tests/tools/pages.c, which answers in the same way: client_tool=pages start_client ...
start_client() { # NAME FILE
	local input output
	mkfifo "$work/$1".{in,out}
	"$tools/${client_tool:-client}" "$2" <"$work/$1.in" >"$work/$1.out" &
	track $!
	client_pid[$1]=$!
	exec {input}>"$work/$1.in" {output}<"$work/$1.out"
	client_input[$1]=$input client_output[$1]=$output
	rm "$work/$1".{in,out}
	assert_answer "$1" 0 "opening $2"
}

send_request() { # NAME REQUEST: does not wait for the answer
	echo "$2" >&"${client_input[$1]}"
}

request() { # NAME REQUEST [EXPECTED_ANSWER], which is 0 unless given
	send_request "$1" "$2"
	assert_answer "$1" "${3:-0}" "$2"
}

stop_client() { # NAME
	local input=${client_input[$1]} output=${client_output[$1]}
	send_request "$1" quit
	wait "${client_pid[$1]}"
	exec {input}>&- {output}<&-
}

# Writes a file that repeats one letter, which the client's reads can show.
letters() { # LETTER BYTES
	head -c "$2" /dev/zero | tr '\0' "$1"
}
