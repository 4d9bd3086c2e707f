#!/bin/bash
# Any offset and length works over storage with 4 KiB sectors.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

loop_filesystem "$images" 128M 4096 mkfs.ext4 -q -b 4096
mkdir "$work/reference"
start_mount cache_size=2M
"$tools/torture" -s "${SEED:-1}" -n 400 "$mnt" "$work/reference"
"$tools/race" "${SEED:-1}" 30 "$mnt/raced" "$images/raced"
assert_ge "$(status .read_bytes.cache)" 1 "bytes from the cache"
ctl verify "$mnt"
"$tools/torture" -n 0 "$images" "$work/reference"
