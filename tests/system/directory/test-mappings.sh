#!/bin/bash
# Writes through a shared mapping reach the file and the index, also across workers. Pages in the
# kernel follow other writers, and a guest's own I/O leaves none.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

last=$((4 * MiB - 1))

shows() { # REQUEST LETTER
	local answer
	send_request mapper "$1"
	read -r -t 60 -u "${client_output[mapper]}" answer && [ "$answer" = "$2" ]
}

assert_stored() { # OFFSET LETTER
	assert_eq "$(slice "$images/disk" "$1" 1)" "$2" "the file at $1"
	assert_eq "$(slice "$mnt/disk" "$1" 1)" "$2" "the mount at $1"
}

counted_images
letters a $((4 * MiB)) >"$images/disk"
start_mount
ctl index "$mnt" >/dev/null
assert_same "$mnt/disk" "$images/disk"
client_tool=pages start_client mapper "$mnt/disk"
send_request mapper "map shared"
read -r answer <&"${client_output[mapper]}"
[ "$answer" != ENODEV ] || skip "shared mappings need Linux 6.9"
assert_eq "$answer" 0 "mapping the file"

request mapper "store 5000 b"
request mapper sync
assert_stored 5000 b
assert_eq "$(status .index.voided)" 0 "images invalidated by a mapping's write"
assert_device_reads 0 0 "the mapped image" slice "$mnt/disk" 0 $((4 * MiB)) >/dev/null

offset=0
for replace in kill_worker upgrade_worker; do
	offset=$((offset + MiB))
	request mapper "store $offset c"
	request mapper "load $((offset + 8192))" a
	$replace
	request mapper sync
	assert_stored $offset c
	printf d | put "$images/disk" $((offset + 8192))
	wait_until 30 shows "load $((offset + 8192))" d
	printf e | put "$mnt/disk" $((offset + 8192))
	request mapper "load $((offset + 8192))" e
done
stop_client mapper

# The mount tells the kernel of growth by storing the last byte, which must not undo a mapping's.
client_tool=pages start_client mapper "$mnt/disk"
letters f 100 >>"$images/disk"
stat "$mnt/disk" >/dev/null
request mapper "map shared"
request mapper "store $((last + 100)) g"
sleep 1.5
request mapper sync
assert_stored $((last + 100)) g

# Growth must still be announced, also within a page that the kernel has.
request mapper "store $((last + 99)) h"
letters i 100 >>"$images/disk"
wait_until 30 shows "send $((last + 200))" i
request mapper sync
assert_stored $((last + 99)) h

# Workers are killed while pages are being read, written back and dropped.
for round in {1..8}; do
	for ((page = 0; page < 1024; page += 8)); do
		send_request mapper "store $((page * 4096 + round)) $round"
	done
	touch "$images/disk"
	pause $((round * 80))
	kill_worker
	for ((page = 0; page < 1024; page += 8)); do
		assert_answer mapper 0 "a store"
	done
done
request mapper close
stop_client mapper
for page in 0 512 1016; do
	assert_eq "$(slice "$mnt/disk" $((page * 4096 + 1)) 8)" 12345678 "page $page after the kills"
done
assert_same "$mnt/disk" "$images/disk"
ctl verify "$mnt"

letters a $((4 * MiB)) >"$mnt/guest"
start_client guest "$mnt/guest"
request guest lock
request guest "write 0 $MiB b 2" 2
request guest "read $((2 * MiB)) $MiB" "$MiB aa"
assert_eq "$(fincore -bno RES "$mnt/guest" "$images/guest" | xargs)" "0 0" "a guest's pages"
stop_client guest

remount shared_mappings=no
assert_eq "$(echo "map shared" | "$tools/pages" "$mnt/disk" | xargs)" "0 ENODEV" "with shared_mappings=no"
