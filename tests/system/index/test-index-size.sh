#!/bin/bash
# The index takes at most 10 MiB for each GiB of data, and nothing for holes.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

memory_filesystem "$images" tmpfs size=300M
truncate -s 1T "$images/sparse"
echo data | put "$images/sparse" $((500 * 1024 * MiB))
# Digests are not shared on disk, so repeated data costs as much as any.
head -c $((256 * MiB)) <(yes) >"$images/full"
start_mount cache_size=8M
index_bytes() { stat -c %s "$state/index.mdb"; }

empty=$(index_bytes)
ctl index "$mnt/sparse"
assert_le $(($(index_bytes) - empty)) $((64 * KiB)) "growth for a terabyte of holes"
assert_eq "$(index_entries chunks)" 1 "chunks for one block of data"
slice "$mnt/sparse" 0 $((128 * MiB)) | cmp -n $((128 * MiB)) - /dev/zero
ctl sync
assert_eq "$(index_entries chunks)" 1 "chunks after reading holes"

before=$(index_bytes)
ctl index "$mnt/full"
assert_eq "$(indexed_bytes full)" $((256 * MiB)) "indexed bytes"
per_gibibyte=$((($(index_bytes) - before) * 4))
echo "$per_gibibyte bytes of index for each GiB"
assert_le $per_gibibyte $((10 * MiB)) "index for each GiB"
