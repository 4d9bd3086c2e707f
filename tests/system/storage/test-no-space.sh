#!/bin/bash
# ENOSPC reaches the writer, and a write that failed leaves no wrong digest.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images 32M
random_file "$work/data" 40
start_mount
truncate -s 40M "$mnt/disk"
ctl index "$mnt/disk"
assert_fails "no space" put "$mnt/disk" 0 if="$work/data"
assert_same "$mnt/disk" "$images/disk"
assert_fails "no space" fallocate -l 8M "$mnt/other"
assert_fails "no space" cp "$mnt/disk" "$mnt/other"
assert_same "$mnt/other" "$images/other"
ctl verify "$mnt"

fallocate -p -l 16M "$mnt/disk"
sync "$mnt/disk"
slice "$work/data" 0 "$MiB" | put "$mnt/disk" $((39 * MiB))
slice "$mnt/disk" $((39 * MiB)) "$MiB" | cmp -n "$MiB" - "$work/data"
