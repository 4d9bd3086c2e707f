#!/bin/bash
# The processor time of a mount whose four stand-in guests have filled their RAM, and now rest.
. "$(dirname "$0")/lib.sh"

blocks=$((MEBIBYTES * 256 / 4)) guests=()

# Prints each thread's nanoseconds. The process's own count is in ticks, which are too coarse.
thread_times() {
	grep -s '' "/proc/$worker/task/"*/schedstat "/proc/${daemon_of[$mnt]}/task/"*/schedstat |
		tr : ' ' || true
}

one_round() {
	local began=$EPOCHREALTIME busy
	thread_times >"$work/before"
	sleep "$((4 * JOB_MS))e-3"
	busy=$(thread_times | awk 'NR == FNR { before[$1] = $2; next } { sum += $2 - before[$1] }
		END { printf "%.0f", sum }' "$work/before" -)
	record idle vmcachefs "{ percent: ($busy / 1e7 / ($EPOCHREALTIME - $began)) }"
}

has_settled() {
	local before
	before=$(status '[.guests[].scans] | add')
	sleep 2
	status_is "(.guests | length == 4 and all(.held_bytes > 0) and (map(.scans) | add) == $before)
		and .index.pending_bytes == 0"
}

for seed in 1 2 3 4; do
	"$tools/guest" -create $blocks "$images/disk$seed" $seed
	drop_pages "$images/disk$seed"
done
start_mount "cache_size=$((MEBIBYTES / 2))M${OPTIONS:+,$OPTIONS}"
find_worker
for seed in 1 2 3 4; do
	# A guest ends with its input, so this pipe stays open.
	mkfifo "$work/orders$seed"
	exec {orders}<>"$work/orders$seed"
	printf 'request 32\nread 0 %d\n' $blocks >&"$orders"
	"$tools/guest" -name "guest$seed" -pages $blocks "$mnt/disk$seed" $seed <&"$orders" >/dev/null &
	track $!
	guests+=($!)
done
wait_until 60 status_is "(.read_bytes | add) >= $MEBIBYTES * $MiB"
ctl sync >/dev/null
wait_until 60 has_settled
each_round one_round
kill -0 "${guests[@]}" || fail "a guest has ended"
end_children "${guests[@]}"
