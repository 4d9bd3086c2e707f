#!/bin/bash
# A guest's writes are not checked one by one. A change behind the mount that follows them is still
# noticed, and is never recorded as the guest's.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/network.sh
. "$root/tests/lib/network.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

write_as_guest() { # on an image of cached blocks
	letters o "$MiB" | put "$mnt/disk" 0
	start_client guest "$mnt/disk"
	request guest lock
	invalidated=$(status .index.voided)
	request guest "write 4096 4096 A 3" 3
}

write_behind() {
	letters X 4096 | put "$behind" 0
}

assert_noticed() {
	request guest "read 0 4096" "4096 XX"
	assert_eq "$(status .index.voided)" $((invalidated + 1)) "images invalidated"
	stop_client guest
	assert_same "$mnt/disk" "$behind"
}

each_case() {
	touch "$behind"
	start_mount
	find_worker

	echo "  the guest's own writes cost no digests"
	write_as_guest
	request guest reopen
	storage=$(status .read_bytes.storage)
	request guest "read 0 16384" "16384 oA"
	assert_eq "$(status '"\(.index.voided) \(.read_bytes.storage)"')" "$invalidated $storage" \
		"images invalidated, and bytes from storage"
	stop_client guest

	for next in "write 4096 4096 B:1" unlock:0 "flush:0"; do
		echo "  a change over a second after the last write, and then: ${next%:*}"
		write_as_guest
		sleep 1.1
		write_behind
		request guest "${next%:*}" "${next#*:}"
		# A flush checks nothing, so the read must, which it does twice a second.
		[ "${next%:*}" != flush ] || sleep 0.6
		assert_noticed
	done

	echo "  a change right after the unlock"
	write_as_guest
	request guest unlock
	write_behind
	request guest lock
	assert_noticed

	echo "  a change while the host is cut off, so that it reads the file version too late"
	write_as_guest
	kill -STOP "$worker"
	sleep 1.5
	write_behind
	kill -CONT "$worker"
	assert_noticed
}

echo "On a local disk"
behind=$images/disk
each_case
echo "  with the host's own clock, a change is noticed however soon it follows"
write_as_guest
pause 30
write_behind
request guest unlock
assert_noticed
stop_mount

echo "On network storage"
images=$work/network
network_filesystem "$images" 100
behind=$server/disk
each_case
echo "  a change of the size is noticed however soon it follows"
write_as_guest
write_behind
truncate -s +4096 "$behind"
request guest unlock
assert_noticed
