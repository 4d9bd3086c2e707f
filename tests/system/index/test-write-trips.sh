#!/bin/bash
# What writes cost on network storage, in round trips, and what they leave in the cache.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/network.sh
. "$root/tests/lib/network.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

network_filesystem "$images" 100
{ letters o "$MiB" && head -c "$MiB" /dev/urandom; } >"$server/disk"
# Moving the access time is a read too, of no bytes, which comes some time after a reply.
start_mount noatime
ctl index "$mnt/disk"
start_client guest "$mnt/disk"

trips() { # KIND, since $before
	round_trips_since "$before" | gojq ".$1"
}

echo "A writer without a guest's locks is checked before and after each write"
before=$(network_counts)
request guest "write 0 4096 A 20" 20
assert_ge "$(trips stats)" 40 "stats"

echo "With them a write is one round trip, also once the worker has been replaced"
request guest lock
for replace in true kill_worker upgrade_worker; do
	$replace
	request guest flush
	before=$(network_counts)
	request guest "write 0 4096 B 200" 200
	for block in {200..219}; do
		request guest "zero $((block * 4096)) 4096"
	done
	assert_eq "$(trips writes)" 200 "writes after $replace"
	assert_le "$(trips stats)" 10 "stats after $replace"
done

echo "What was written is read from the cache, and no write reads"
# A new worker reads one byte to tell the kernel the size, at the latest at a lock request.
request guest lock
before=$(network_counts)
request guest "read 0 $((200 * 4096))" "$((200 * 4096)) BB"
echo "  parts of cached blocks"
request guest "write 3584 1024 C" 1
request guest "read 0 4096" "4096 BC"
request guest "read 4096 4096" "4096 CB"
echo "  parts of a block of zeros"
request guest "write $((300 * 4096)) 4096 0" 1
# A read waits until the write before it has been learned, whereas a write would cancel that.
request guest "read $((300 * 4096)) 4096" "4096 00"
request guest "write $((300 * 4096)) 512 D" 1
request guest "read $((300 * 4096)) 4096" "4096 D0"
echo "  blocks that are not cached, in two parts each, as on a partition that is not aligned"
request guest "write $((MiB + 3584)) 4096 E 10" 10
request guest "read $((MiB + 4096)) $((9 * 4096))" "$((9 * 4096)) EE"
assert_eq "$(trips reads)" 0 "reads"

echo "A part that has been overwritten in between is not used"
block=$((MiB + 100 * 4096))
request guest "write $block 2048 F" 1
request guest "zero $block 512"
request guest "write $((block + 2048)) 2048 G" 1
request guest "read $block 4096" "4096 0G"

request guest unlock
before=$(network_counts)
request guest "write 0 4096 H 20" 20
assert_ge "$(trips stats)" 40 "stats once the locks are gone"
stop_client guest
assert_same "$mnt/disk" "$server/disk"
ctl verify "$mnt/disk"
assert_eq "$(status .index.stale)" 0 "stale digests"
