#!/bin/bash
# fio reads back what it wrote with each engine, at once and after a remount.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

job() { # ENGINE FIO_OPTION...
	fio --name="$1" --ioengine="$1" --directory="$mnt" --size=8m --numjobs=2 --rw=randwrite \
		--bsrange=512-128k --verify=crc32c --verify_fatal=1 --verify_state_save=0 \
		--output-format=json --output="$work/fio.json" "${@:2}" ||
		fail "fio with $*: $(head -n 20 "$work/fio.json")"
	assert_ge "$(jq '[.jobs[].read.io_bytes] | min' "$work/fio.json")" $((4 * MiB)) \
		"bytes verified with $1"
}

each_engine() { # FIO_OPTION...
	job psync --bs_unaligned "$@"
	job libaio --direct=1 --iodepth=32 "$@"
	job io_uring --direct=1 --iodepth=32 "$@"
}

start_mount cache_size=8M
each_engine
assert_ge "$(status .read_bytes.cache)" 1 "bytes from the cache"
remount cache_size=8M
each_engine --verify_only
ctl verify "$mnt"
