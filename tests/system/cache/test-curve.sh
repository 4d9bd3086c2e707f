#!/bin/bash
# The mount and each reader have a curve, with the working set and advice.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

random_file "$images/large" 16
random_file "$images/small" 2
start_mount cache_size=8M
ctl curve | grep -q "too few"

exec 3<"$mnt/small"
for _ in {1..4}; do
	mapfile -t <"$mnt/small"
done
fio --name=loop --filename="$mnt/large" --readonly --bs=256k --direct=1 --loops=8 --output=/dev/null

curve() { # JQ_CONDITION [GUEST]
	ctl curve --json "${@:2}" | jq -e "$1" >/dev/null || fail "not so: $1: $(ctl curve "${@:2}")"
}
curve ".working_set_bytes / $MiB | . > 15 and . < 17"
curve ".reads == 8 * 4096 + 4 * 512"
curve '.miss_ratio | .modelled > 0.9 and .measured < 0.75 and .least < 0.2'
curve '[.points[].miss_ratio] | . == (sort | reverse) and .[0] == 1'
curve ".pid == $$ and (.working_set_bytes / $MiB | . > 1.9 and . < 2.1)" $$
curve ".pid == $$" bash
ctl curve | tee "$work/drawn"
grep -qE 'cache_size=[12][0-9]M would cut misses' "$work/drawn"
grep -qE '^ +50% \|#{30,50}$' "$work/drawn"
assert_fails "no such process" ctl curve nobody
exec 3<&-
