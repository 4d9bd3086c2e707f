#!/bin/bash
# `analyze` counts zero, duplicate and compressible blocks, names a cache that does hold them, and
# leaves no trace.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

analysis() { # JQ_FILTER PATH...
	"$bin/vmcachectl" analyze --json "${@:2}" | gojq -er "$1"
}
holds_all() {
	cat "$mnt"/{first,second,text} >/dev/null
	status_is ".cache.data_bytes == 22 * $MiB"
}

random_file "$work/common" 4
random_file "$work/own" 2
truncate -s 1T "$work/empty"
cat "$work/common" <(head -c $MiB /dev/zero) >"$images/first"
truncate -s 8M "$images/first"
cat "$work/own" "$work/common" "$work/own" >"$images/second"
ln "$images/second" "$images/second-again"
fio --name=write --filename="$images/text" --size=16m --bs=1m --rw=write --refill_buffers \
	--buffer_compress_percentage=65 --buffer_compress_chunk=4k --output=/dev/null
sync "$images"/*
for file in "$images"/*; do
	dd if="$file" iflag=nocache count=0 status=none
done
touch -a -d 2020-01-01 "$images"/*
before=$(stat -c '%n %x %y %z' "$images"/*)

assert_eq "$(analysis "[.images[] | [.size, .zero_bytes, .duplicate_bytes, .distinct_bytes] |
	map(. / $MiB)] | tojson" "$images")" "[[8,4,0,4],[8,0,6,2],[16,0,0,16]]" "mebibytes of each image"
assert_eq "$(analysis "[.size, .zero_bytes, .duplicate_bytes, .distinct_bytes | . / $MiB] | tojson" \
	"$images")" "[32,4,6,22]" "mebibytes of all"
analysis ".images[2].compressed_bytes / $MiB | . > 5 and . < 7" "$images" >/dev/null ||
	fail "the compressed size is not about a third"
assert_eq "$(analysis .zero_bytes "$work/empty")" $((1 << 40)) "zeros in a terabyte of holes"
assert_eq "$(stat -c '%n %x %y %z' "$images"/*)" "$before" "the files' times"
assert_eq "$(fincore -bno RES "$images"/* | xargs)" "0 0 0 0" "pages left in the page cache"

size=$(analysis .cache_size "$images") plain=$(analysis .uncompressed_cache_size "$images")
assert_le "$size" $((17 * MiB)) "the advised size"
assert_le "$plain" $((24 * MiB)) "the advised size without compression"
grep -q "cache_size=$((size / MiB))M would hold" <<<"$("$bin/vmcachectl" analyze "$images")" ||
	fail "the plain form has no advice"
start_mount "cache_size=$size"
wait_until 60 holds_all
remount "cache_size=$plain,compress=off"
wait_until 60 holds_all

printf x >"$work/byte"
assert_eq "$(analysis '"\(.zero_bytes) \(.distinct_bytes)"' "$work/byte")" "0 1" "a file of one byte"
mkfifo "$work/pipe"
mkdir "$work/none"
assert_fails "pipe: not a file" timeout 20 "$bin/vmcachectl" analyze "$work/pipe"
assert_fails "no file to analyze" "$bin/vmcachectl" analyze "$work/none"
assert_fails "missing: No such file" "$bin/vmcachectl" analyze "$work/missing" "$images/first"
grep -q "8.0 MiB.*first" <<<"$message" || fail "a missing file kept the others from being counted"
progress=$(script -qec "'$bin/vmcachectl' analyze --rate 32M '$images/text'" /dev/null </dev/null)
grep -q '\[#*\.*\] *[0-9]*% .* read' <<<"$progress" || fail "no progress on a terminal: $progress"
