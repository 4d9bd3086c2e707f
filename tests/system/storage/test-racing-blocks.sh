#!/bin/bash
# Readers and writers that race on the same blocks never leave or see an outdated block.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

start_mount cache_size=2M
"$tools/race" "${SEED:-1}" 150 "$mnt/disk" "$images/disk"
assert_ge "$(status .read_bytes.cache)" 1 "bytes from the cache"
assert_eq "$(status .index.stale)" 0 "stale digests"
ctl verify "$mnt/disk"
