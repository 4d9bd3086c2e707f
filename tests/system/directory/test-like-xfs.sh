#!/bin/bash
# On XFS, the mount behaves like the plain directory, and a copy shares its extents.
# shellcheck source=tests/lib/compare.sh
. "$(dirname "$0")/../../lib/compare.sh"

loop_filesystem "$images" 320M 512 mkfs.xfs -q -m reflink=1
compare_with_plain
assert_probe nobody "shares extents: ok"
