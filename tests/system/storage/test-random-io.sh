#!/bin/bash
# Random I/O from several threads matches a plain file, across remounts and changes behind the
# mount. Set SEED to try another sequence.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

seed=${SEED:-1}
mkdir "$work/reference"
torture() { # DIRECTORY OPERATIONS
	"$tools/torture" -s $((seed++)) -n "$2" -t 4 "$1" "$work/reference"
}

for _ in 1 2; do
	start_mount cache_size=2M
	torture "$mnt" 400
	torture "$images" 20
	torture "$mnt" 400
	status '{read_bytes, cache, index} | tojson'
	for counter in read_bytes.{zero,cache,storage} cache.evicted index.voided; do
		assert_ge "$(status ".$counter")" 1 "$counter"
	done
	ctl verify "$mnt"

	# After a remount, only stored digests can make a first read a hit.
	remount cache_size=2M
	torture "$mnt" 0
	assert_ge "$(status .read_bytes.cache)" 1 "hits by the stored index"
	torture "$mnt" 200
	stop_mount
	torture "$images" 20
done
