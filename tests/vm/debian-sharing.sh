#!/bin/bash
# Of two indexed Debian images with different layouts, at most 8% of the second comes from storage.
# Too slow for `make test`: run it by hand, as root, after `make test` or `make run`.
. "$(dirname "$0")/lib.sh"

debian=$("$vm/debian-images")
loop_filesystem "$images" 2G 512 mkfs.ext4 -q -b 4096
cp --sparse=always "$debian"/{first.raw,second.qcow2} "$images/"
assert_second_is_shared first.raw second.qcow2 512M
echo "passed"
