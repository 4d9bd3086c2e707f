#!/bin/bash
# A backing filesystem that refuses O_DIRECT works, cache included.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

memory_filesystem "$images" ramfs
assert_fails invalid dd if=/dev/zero of="$images/probe" bs=4096 count=1 oflag=direct
mkdir "$work/reference"
start_mount cache_size=2M
"$tools/torture" -F -s "${SEED:-1}" -n 400 "$mnt" "$work/reference"
assert_ge "$(status .read_bytes.cache)" 1 "bytes from the cache"
assert_fails "not supported|unsupported" fallocate -p -l 4096 "$mnt/a"
ctl verify "$mnt"
"$tools/torture" -F -n 0 "$mnt" "$work/reference"
"$tools/torture" -F -n 0 "$images" "$work/reference"
