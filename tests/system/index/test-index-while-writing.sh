#!/bin/bash
# vmcachectl index records nothing stale while writers run.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

mkdir "$work/reference"
"$tools/torture" -n 100 "$images" "$work/reference"
start_mount cache_size=2M
"$tools/torture" -s "${SEED:-2}" -n 600 "$mnt" "$work/reference" &
writer=$!
track $writer

passes=0
until has_exited $writer; do
	ctl index "$mnt" >/dev/null
	ctl verify "$mnt" >/dev/null
	passes=$((passes + 1))
done
wait $writer
assert_ge $passes 2 "passes while the writers ran"
remount
ctl verify "$mnt"
"$tools/torture" -n 0 "$mnt" "$work/reference"
assert_ge "$(status .read_bytes.cache)" 1 "hits by the stored index"
