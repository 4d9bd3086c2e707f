#!/bin/bash
# Bad input gives one line that names it and a non-zero exit, and mounts nothing.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

mkdir "$images/inside" "$work/second"
ln -s images/inside "$work/link"
touch "$work/file"
echo "cache_size = 4X" >"$work/bad.conf"
# In case one of them is mounted after all.
mounts+=("$mnt" "$images" "$images/inside" "$work/second" "$work/file")
mounted() { grep -c " $work" /proc/self/mountinfo || true; }

refused() { # MESSAGE_PATTERN IMAGEDIR MOUNTPOINT [OPTIONS]
	local before
	before=$(mounted)
	assert_fails "^vmcachefs: .*$1" timeout 20 "$bin/vmcachefs" "$2" "$3" \
		-o "config=/dev/null,state_dir=$state${4:+,$4}"
	echo "$message"
	assert_eq "$(wc -l <<<"$message")" 1 "lines for ${*:2}"
	assert_eq "$(mounted)" "$before" "mounts after ${*:2}"
}

refused missing "$work/missing" "$mnt"
refused missing "$images" "$work/missing"
refused file "$work/file" "$mnt"
refused file "$images" "$work/file"
refused inside "$images" "$images/inside"
refused inside "$images" "$work/link"
refused colour "$images" "$mnt" colour=blue
refused colour "$images" "$mnt" colour
for size in 4X -1M "" 99999999999999999999G 1; do
	refused cache_size "$images" "$mnt" "cache_size=$size"
done
refused log_level "$images" "$mnt" log_level=loud
refused missing.conf "$images" "$mnt" "config=$work/missing.conf"
refused "bad.conf.*4X" "$images" "$mnt" "config=$work/bad.conf"
assert_fails "usage|MOUNTPOINT" "$bin/vmcachefs" "$images"
assert_fails "$mnt" ctl status

state=$work/made/on/demand
start_mount
[ -f "$state/index.mdb" ] || fail "the state directory was not created"
refused "$state" "$images" "$work/second"

assert_fails frobnicate ctl frobnicate
assert_fails colour ctl get colour
assert_fails colour ctl set colour=blue
assert_fails state_dir ctl set "state_dir=$work/other"
assert_fails missing ctl index "$mnt/missing"
assert_fails file ctl index "$work/file"
