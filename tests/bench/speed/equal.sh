#!/bin/bash
# The page cache and vmcachefs with the same RAM: a guest's, which is smaller than their images.
. "$(dirname "$0")/lib.sh"

mkdir "$images/clones" "$images/distinct"
new_file "$work/base" 32m
for i in {1..8}; do
	cp "$work/base" "$images/clones/$i"
	new_file "$images/distinct/$i" 32m
done
mkfs.ext4 -q -b 4096 -I 256 -d "$images" "$work/disk" 640M >/dev/null

# The guest gets what is in here, and the directory must exist.
mkdir -p "$root/build/unit"
"$root/scripts/vm/inside" -m 320 -t 600 -d "$work/disk" 6.12 "$work/console" \
	tests/bench/speed/equal-inside.sh &
track $!
wait $! || fail "the guest failed"
tr -d '\r' <"$work/console" | grep -a ^SECTORS | while read -r _ kind contender sectors; do
	record "$kind" "$contender" "{ storage_mib: ($sectors / 2048) }"
done
