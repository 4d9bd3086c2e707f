#!/bin/bash
# Usage: pause.sh [CACHE_MEBIBYTES]
# How long a read waits for a restart and for an upgrade, under verifying writes, with a full cache.
. "$(dirname "$0")/../lib/lib.sh"
. "$root/tests/lib/restart.sh"

size=${1:-256}
random_file "$images/full" "$size"
truncate -s 16M "$images/load"
start_mount "cache_size=${size}M"
ctl index "$mnt" >/dev/null

# The longest wait of a reader that never stops, for each of nine replacements.
measure() { # COMMAND
	local reader
	for _ in {1..9}; do
		ctl warm "$mnt/full" >/dev/null 2>&1
		fio --name=read --filename="$mnt/full" --size=64k --readonly --direct=1 --time_based \
			--runtime=$((2 + size / 2048)) --output-format=json >"$work/read.json" &
		reader=$!
		track $reader
		sleep 0.7
		"$1"
		wait $reader
		jq '.jobs[0].read.clat_ns.max / 1e6' "$work/read.json"
	done | jq -rs --arg what "$1" 'sort | map(round) | "\($what): median \(.[4]) ms, \(.[0]) to \(.[-1])"'
}
start_load "$mnt/load" 16
measure kill_worker
measure upgrade_worker
stop_load
