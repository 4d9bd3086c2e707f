#!/bin/bash
# -o, the file and `set` take settings as people type them, and refuse what could mean two things.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

assert_set() { # TYPED KEY VALUE
	ctl set "$1"
	assert_eq "$(ctl get "$2")" "$3" "$1"
}

printf '\xef\xbb\xbf# a comment\r\n Compress = "No" ; why\r\n\r\nSHARED_STORAGE=On\r\nscan_cpu = 2.5 %%' \
	>"$work/conf"
start_mount "config=$work/conf, Cache_Size = '1.5 MiB' ,policy=LRU"
assert_eq "$(ctl get | grep -E '^(cache_size|compress|policy|scan_cpu|shared_storage)=' | xargs)" \
	"cache_size=1536K compress=off policy=lru scan_cpu=2.5 shared_storage=yes" "the settings"

# From a web page. A no-break space inside a name is part of the name.
s=$'\xc2\xa0' thin=$'\xe2\x80\xaf'
printf '%s\n' "$s$s" "$s# a comment" "$s${s}compress$s=$s\"off\"$s#${s}why" "scan_cpu$s=${s}3$thin%$s" \
	"image$s=${s}a${s}b$s:${s}weight$s=${s}2" >"$work/conf"
remount "config=$work/conf,${s}cache_size$s=${s}2${s}MiB$s,${s}nodev"
ctl set "${s}policy$s=${s}lru$s"
assert_eq "$(ctl get | grep -E '^(cache_size|compress|policy|scan_cpu)=' | xargs)" \
	"cache_size=2M compress=off policy=lru scan_cpu=3" "pasted settings"
echo data | tee "$mnt/a b" >"$mnt/a${s}b"
assert_eq "$(status '[.images[].weight] | tojson')" "[1,2]" "weights by a pasted rule"

for size in 8M 8m 8MB 8MiB '8 mib' 8192k 0.0078125G ' "8M" '; do
	assert_set "CACHE_SIZE =$size" cache_size 8M
done
ctl set cache_size=2%
percent=$(status .cache.size)
ctl set cache_size=1%
assert_le $((percent - 2 * $(status .cache.size))) $KiB "2% less twice 1%"
assert_ge "$percent" $((8 * MiB + 1)) "2% of the memory"
for word in yes ON true 1; do
	assert_set "compress=$word" compress auto
	assert_set "shared_storage=$word" shared_storage yes
	ctl set compress=false shared_storage=Off
done

before=$(ctl get)
assert_fails "index_rate=50: less than one block; add K, M or G" ctl set index_rate=50
assert_fails "1,5G: unknown unit" ctl set cache_size=1,5G
assert_fails "101%: use a percentage" ctl set cache_size=101%
assert_fails "policy=yes: unknown value; use rescue" ctl set policy=yes
for key in cahce_size cache-size cachesize size; do
	assert_fails "$key: unknown option; did you mean cache_size" ctl set "$key=1G"
done
assert_fails "did you mean status" ctl stauts
long=$(printf %05000d 0)
assert_fails '0\[\.\.\.\]0*x: unknown unit' ctl set "cache_size=${long}x"
assert_eq "$(ctl get)" "$before" "the settings after errors"

printf '\n%s=1\n' "$long" >"$work/conf"
assert_fails "conf:2: 0.*: unknown option" "$bin/vmcachefs" "$images" "$mnt" -o "config=$work/conf"
printf 'lend = 10%%\nlend_size = 1G\n' >"$work/conf"
assert_fails "conf:2: lend_size: unknown option; did you mean lend" "$bin/peerd" -f -c "$work/conf"
