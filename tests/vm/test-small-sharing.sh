#!/bin/bash
# Of two indexed images with the same files in other places, the second hardly touches storage.
. "$(dirname "$0")/lib.sh"

loop_filesystem "$images" 128M 512 mkfs.ext4 -q -b 4096
"$vm/small-images" "$images" first.raw second.qcow2
assert_second_is_shared first.raw second.qcow2 64M
