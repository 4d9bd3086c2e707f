#!/bin/bash
# Only root and the owner of a mount can use its control socket.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

# The build directory may be closed to other users.
install -m 755 "$bin/vmcachectl" "$work/vmcachectl"
random_file "$images/disk" 1
start_mount cache_size=8M
as_nobody cmp "$mnt/disk" "$images/disk"

for command in status "set cache_size=16M" drop "index $mnt/disk"; do
	# shellcheck disable=SC2086
	assert_fails "denied|not permitted|only .*root" \
		as_nobody "$work/vmcachectl" -m "$mnt" $command
done
assert_eq "$(status .cache.size)" $((8 * MiB)) "the cache's size"
