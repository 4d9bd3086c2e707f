#!/bin/bash
# Usage: memory.sh CACHE_MEBIBYTES IMAGES [ROUNDS]
# The mount's highest memory while the data shifts between compressible, random and duplicate, and
# then how long shrinking by 1 GiB takes. Needs disk space of 4.5 times the cache.
. "$(dirname "$0")/../lib/lib.sh"
. "$root/tests/lib/memory.sh"

[ $# -ge 2 ] || fail "usage: $0 CACHE_MEBIBYTES IMAGES [ROUNDS]"
size=$(($1 * MiB))
start_mount "cache_size=$size"
watch_memory
shift_between_kinds "$2" $((size * 3 / 2 + $2 * MiB / 2)) "${3:-2}"
echo "cache_size=$1M, $2 images: at most cache_size + $((($(<"$work/peak") - size) / KiB)) KiB"
assert_le "$(<"$work/peak")" $((size + 32 * MiB)) memory

[ "$1" -gt 1024 ] || exit 0
pid=$(status .pid)
before=$(resident_bytes "$pid") start=$(date +%s%N)
ctl set cache_size=$((size - 1024 * MiB))
echo "shrinking by 1 GiB: $(((before - $(resident_bytes "$pid")) / MiB)) MiB given back" \
	"in $((($(date +%s%N) - start) / 1000000)) ms"
