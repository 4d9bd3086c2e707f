#!/bin/bash
# How long a read waits for a restart and for an upgrade, under verifying writes, with a full cache.
. "$(dirname "$0")/lib.sh"
. "$root/tests/lib/restart.sh"

size=$((32 * MEBIBYTES))
new_file "$images/full" ${size}m
truncate -s 16M "$images/load"
# The blocks' headers and the tables take a fortieth more.
start_mount "cache_size=$((size + size / 32))M${OPTIONS:+,$OPTIONS}"
ctl index "$mnt" >/dev/null

fill_cache() {
	await_adoption
	ctl warm "$mnt/full" >/dev/null
	assert_ge "$(status .cache.data_bytes)" $((size * MiB * 99 / 100)) "cached data"
}

longest_wait() { # WORK COMMAND
	local reader began
	fill_cache
	start_load "$mnt/load" 16
	run_fio --name=read --filename="$mnt/full" --size=${size}m --rw=randread --readonly --direct=1 \
		--norandommap --time_based --runtime=2 &
	reader=$!
	track $reader
	sleep 0.7
	began=$EPOCHREALTIME
	"$2"
	wait $reader
	record "$1" vmcachefs '{ stall_ms: (.jobs[0].read.clat_ns.max / 1e6) }' "$work/job.json"
	stop_load
	await_adoption
	record adoption vmcachefs "{ seconds: ($EPOCHREALTIME - $began) }"
}

one_round() {
	local before
	longest_wait kill kill_worker
	longest_wait upgrade upgrade_worker
	# shellcheck disable=SC2031 # each_round sets it in this shell
	((round < LONG_ROUNDS)) || return 0
	fill_cache
	before=$(status .read_bytes.storage)
	kill_worker
	# From the end, where adoption arrives last.
	dd if="$mnt/full" of=/dev/null bs=1M skip=$((size / 2)) status=none
	dd if="$mnt/full" of=/dev/null bs=1M count=$((size / 2)) status=none
	record after-kill vmcachefs \
		"{ percent: (100 * $(($(status .read_bytes.storage) - before)) / $((size * MiB))) }"
}

each_round one_round
