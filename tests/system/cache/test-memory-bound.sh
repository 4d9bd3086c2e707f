#!/bin/bash
# Memory stays within 32 MiB of cache_size while the data shifts between kinds.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/memory.sh
. "$root/tests/lib/memory.sh"

start_mount cache_size=24M
watch_memory
shift_between_kinds 2 $((40 * MiB)) 1
assert_ge "$(status .cache.evicted)" 1000 "evictions"
assert_le "$(status .cache.bytes)" $((24 * MiB)) cache.bytes
assert_same "$mnt/disk0" "$images/disk0"
assert_ge "$(<"$work/peak")" $((20 * MiB)) "memory"
# A sanitizer's own memory would swamp the figure.
sanitized || assert_le "$(<"$work/peak")" $(((24 + 32) * MiB)) "memory"
