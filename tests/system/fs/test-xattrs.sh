#!/bin/bash
# Extended attributes pass through, including the trusted ones that libvirt sets.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
start_mount
touch "$mnt/disk"
mkdir "$mnt/pool"
value() { getfattr --absolute-names --only-values -n "$@"; }
long=$(printf '%03000d' 7)

for name in disk pool; do
	setfattr -n user.long -v "$long" "$mnt/$name"
	setfattr -n user.empty "$mnt/$name"
	setfattr -n trusted.libvirt.security.dac -v +0:+0 "$mnt/$name"
	for directory in "$images" "$mnt"; do
		assert_eq "$(value user.long "$directory/$name")" "$long" "a long value"
		assert_eq "$(value trusted.libvirt.security.dac "$directory/$name")" +0:+0 "a value"
	done
	assert_eq "$(cd "$mnt" && getfattr -d -m - $name)" \
		"$(cd "$images" && getfattr -d -m - $name)" "the attributes of $name"
	names=$(as_nobody getfattr --absolute-names -m - "$mnt/$name" | grep '^[ut]' | sort | xargs)
	assert_eq "$names" "user.empty user.long" "the names that another user sees"
	assert_fails denied as_nobody setfattr -n user.other -v 1 "$mnt/$name"
	setfattr -x user.long "$mnt/$name"
	assert_fails "no such attribute" value user.long "$images/$name"
	assert_fails "no such attribute" value user.long "$mnt/$name"
	assert_fails "no such attribute" setfattr -x user.long "$mnt/$name"
done
