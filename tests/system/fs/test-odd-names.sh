#!/bin/bash
# Any name of a mount, file or guest stays one line of text in tables, JSON, metrics and logs.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"
# shellcheck source=tests/lib/metrics.sh
. "$root/tests/lib/metrics.sh"

odd=$'a b,"c\'\\\n\e[31m\xff\xc2\x9b\xe2\x80\xae\xc3\xa9'
shown='a b,"c'\''\\x0a\x1b[31m\xff\xc2\x9b\xe2\x80\xae'$'\xc3\xa9'

assert_text() { # FILE
	iconv -f UTF-8 -t UTF-8 "$1" >/dev/null || fail "invalid UTF-8 in: $(<"$1")"
	! LC_ALL=C grep -qaP '[\x00-\x09\x0b-\x1f\x7f]|\xc2[\x80-\x9f]|\xe2\x80\xae' "$1" ||
		fail "control characters in: $(cat -v "$1")"
}
assert_shows() { # TEXT COMMAND...
	"${@:2}" >"$work/output" 2>&1 || true
	assert_text "$work/output"
	grep -qF -- "$1" "$work/output" || fail "${*:2}: no '$1' in: $(<"$work/output")"
}

images=$work/images$odd mnt=$work/mnt$odd state=$work/state
mkdir "$images" "$mnt"
seeded_image "disk$odd" 1 64
# These two look alike once they are escaped.
seeded_image $'twin\xff' 2 1
seeded_image 'twin\xff' 3 1
start_mount
start_unnamed_guest odd -name "guest=vm${odd/,/,,}" "$mnt/disk$odd" 1
tell odd read 0 64
wait_until_held odd 64

assert_shows "disk$shown: indexed" ctl index "$mnt"
assert_shows "disk$shown: ok" ctl verify "$mnt/disk$odd"
assert_shows "gone$shown: No such file" ctl warm "$mnt/gone$odd"
assert_shows "disk$shown" "$bin/vmcachectl" analyze "$images"
for name in mnt images disk vm; do
	assert_shows "$name$shown" ctl status
done
assert_shows "vm$shown" ctl top --count 1 --interval 0.1
assert_shows "vm$shown" ctl curve "${pid_of[odd]}"
assert_shows "images$shown takes O_DIRECT" ctl doctor
assert_shows "images$shown at $work/mnt$shown" cat "$work/daemon.log"
assert_shows "not UTF-8" ctl set "image=$odd:weight=2"
assert_shows "it has a newline" ctl set "image=${odd/$'\xff'/?}:weight=2"
ctl set $'image=diska b,"c*\e?31m?*:weight=2'
assert_shows '*\x1b?31m?*:weight=2' ctl get image
assert_eq "$(status '.images[] | select(.path | startswith("disk")).weight')" 2 "the odd image's weight"

for command in status doctor; do
	assert_shows 'a b,\"c'\''\\\n\u001B[31m\\xff\u009B\u202E\u00E9' ctl $command --json
done
assert_eq "$(status '.guests[0].name')" "vm${odd/$'\xff'/\\xff}" "the guest's name in JSON"

ctl metrics | check_metrics
assert_text "$work/metrics"
label=${shown//\\/\\\\}
assert_eq "$(metric guest_held_bytes "name=\"vm${label//\"/\\\"}\"")" $((64 * 4096)) "the guest's metric"
assert_eq "$(metric image_size_bytes 'image="twin\\xff"')" 8192 "the twins' metric"
assert_shows "serves $work/mnt$shown" ctl upgrade
