#!/bin/bash
# On ext4, with other filesystems mounted inside, the mount behaves like the plain directory.
# shellcheck source=tests/lib/compare.sh
. "$(dirname "$0")/../../lib/compare.sh"

loop_filesystem "$images" 64M 512 mkfs.ext4 -q -b 4096 -I 256 -m 25
compare_with_plain
assert_probe root "allocate beyond the offer: ok"
