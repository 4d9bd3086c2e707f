#!/bin/bash
# On btrfs with subvolumes, the mount behaves like the plain directory.
# shellcheck source=tests/lib/compare.sh
. "$(dirname "$0")/../../lib/compare.sh"

make_nested() { # DIRECTORY
	btrfs -q subvolume create "$1"
}

loop_filesystem "$images" 256M 512 mkfs.btrfs -q
compare_with_plain
assert_probe nobody "nocow behind: ok C" "shares extents: ok"
