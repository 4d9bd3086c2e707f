#!/bin/bash
# peerd holds the limits of docs/reference/protocol.md on open questions, unsent output, pools and
# mounts, and serves others meanwhile.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/frames.sh
. "$root/tests/lib/frames.sh"

question() { # BLOCKS: for the image's first, that often
	local i
	header fetch $((12 + 32 * $1))
	fields "8:$((($1 < 64) << $1 % 64))-1" 4:1000000
	for ((i = 0; i < $1; i++)); do
		printf %b "$digest"
	done
}

# An asker that reads nothing, and is written to through $line.
connect() {
	exec {line}> >(exec "$tools/unix_send" "$work/host1/socket")
	track $!
	pool_name=$default_pool hello asker >&"$line"
}

# Each is for 256 KiB. The mount is left frozen, so that none has been answered.
ask() { # QUESTIONS
	local i copies=()
	served=$(on 1 status .peer.served_bytes)
	freeze "$worker"
	for ((i = 0; i < $1; i++)); do
		copies+=("$work/question")
	done
	cat "${copies[@]}" >&"$line"
}

# Both of these return once peerd has dealt with all that came before.
end_with() { # FRAME_TYPE
	frame "$1" >&"$line"
	wait_until 30 has_logged 1 "type ${frame_types[$1]} out of place"
	exec {line}>&-
}

catch_up() {
	local peeked
	peeked=$(report 1 .peeked_bytes)
	question 1 >&"$line"
	wait_until 30 report_is 1 ".peeked_bytes > $peeked"
}

# The mount answers in order, so peerd has the earlier answers by the time it has this image.
assert_answered() { # QUESTIONS WHAT
	kill -CONT "$worker"
	is_obtainable 1 disk || fail "$2: another asker is not served"
	assert_eq "$(on 1 status "(.peer.served_bytes - $served - $MiB) / 262144 | floor")" "$1" "$2"
}

start_with_first_warm 2 1
on 1 find_worker
digest=$(head -c 4096 "$work/disk" | sha256sum | cut -c1-64 | sed 's/../\\x&/g')
question 64 >"$work/question"

connect
ask 300
end_with ping
assert_answered 256 "of 300 open questions"

connect
ask 64
catch_up
assert_answered 64 "questions whose answers stay unread"
ask 1
end_with report
assert_answered 0 "questions behind 16 MiB of those"

connect
for questions in 30 255; do
	ask $questions
	catch_up
	assert_answered $questions "questions behind less than 8 MiB"
done
wait_until 30 has_logged 1 "it does not read what it is sent"
exec {line}>&-

stay() { # ROLE
	hello "$1" | "$tools/unix_send" "$work/host1/socket" &
	track $!
}

for ((name = 1; name <= 63; name++)); do
	pool_name=$((0x41 + name % 16 | (0x41 + name / 16) << 8)) stay asker
done
wait_until 30 report_is 1 '.pools | length == 64'
stay asker
wait_until 30 has_logged 1 "too many pools"

pool_name=$default_pool hello mount >"$work/hello"
for _ in {1..254}; do
	"$tools/unix_send" "$work/host1/socket" <"$work/hello" &
	track $!
done
wait_until 30 has_logged 1 "too many mounts"
assert_eq "$(report 1 '[.pools[].mounts] | add')" 254 "mounts"

assert_served_by_peers 2 disk "at the limits"
assert_eq "$(log_lines 2 'peer 127.0.1.1:7000 is up')" 1 "connections to the peer"

# Blocks for a lender that does not read are dropped, and not queued.
reload 1 lend=8M
wait_until 30 peer_row 2 1 '.lend_bytes > 0' >/dev/null
{
	header lend $((64 * 4104))
	head -c $((64 * 4104)) /dev/urandom
} >"$work/loan"
freeze "${peerd_of[1]}"
{
	pool_name=$default_pool hello mount
	for _ in {1..160}; do
		cat "$work/loan"
	done
	frame ping
} | "$tools/unix_send" "$work/host2/socket"
lent=$(peer_row 2 1 .lent_blocks)
kill -CONT "${peerd_of[1]}"
assert_ge "$lent" 256 "blocks lent"
assert_le "$lent" $((20 * 256)) "blocks lent of 40 MiB, with the sockets' buffers"
