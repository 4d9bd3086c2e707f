#!/bin/bash
# When the daemon is killed in the middle of random I/O, every acknowledged change is in the file
# and the next mount serves nothing stale. Set SEED to try another sequence.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

seed=${SEED:-1}
mkdir "$work/reference"
start_mount cache_size=2M
for round in 1 2 3 4; do
	"$tools/torture" -s $((seed++)) -n 100 "$mnt" "$work/reference"
	ctl index "$mnt"
	written=$(status .write_bytes)
	"$tools/torture" -k -s $((seed++)) -n 1000000 "$mnt" "$work/reference" >"$work/in-doubt" &
	torture=$!
	track $torture
	wait_until 60 status_is ".write_bytes > $written + 4 * $MiB"
	# Every other crash follows a commit made while the writers ran.
	((round % 2)) || ctl sync
	assert_ge "$(status .read_bytes.cache)" 1 "hits before the crash"
	crash_mount
	wait $torture

	while read -r name offset length; do
		truncate -r "$images/$name" "$work/reference/$name"
		slice "$images/$name" "$offset" "$length" | put "$work/reference/$name" "$offset"
	done <"$work/in-doubt"
	start_mount cache_size=2M
	ctl verify "$mnt"
	"$tools/torture" -n 0 "$mnt" "$work/reference"
	assert_eq "$(status .index.stale)" 0 "stale digests"
done
