#!/bin/bash
# analyze and doctor name an overlay whose backing file is read round the mount, and no other.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"
# shellcheck source=tests/lib/doctor.sh
. "$root/tests/lib/doctor.sh"

overlay() { # NAME BACKING_PATH
	qemu-img create -q -f qcow2 -u -F raw -b "$2" "$images/$1" 1M
}

random_file "$images/base.raw" 1
start_mount
overlay relative base.raw
overlay through "$mnt/base.raw"
assert_no_finding backing -m "$mnt"

overlay absolute "$images/base.raw"
assert_finds warning backing "$images/absolute names .* $images/base.raw.*in place.*qemu-img rebase" -m "$mnt"
assert_eq "$(ctl analyze --json "$images" | gojq -r '.images[] | select(.warnings[].kind == "backing").path')" \
	"$images/absolute" "overlays that analyze warns of"
hold guest -t none "$mnt/absolute"
assert_finds warning bypass "has $images/base.raw open behind the mount" -m "$mnt"
release guest

# The name's length and offset come from the file, and may be anything.
printf '\xff\xff\xff\xff' | put "$images/absolute" 16
printf '\x7f\xff\xff\xff' | put "$images/through" 8
assert_no_finding backing -m "$mnt"
