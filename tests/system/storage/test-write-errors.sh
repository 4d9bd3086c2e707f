#!/bin/bash
# Two writes of 512 bytes fail together on a disk with 4 KiB sectors, and each gets its error. The
# kernel reports failed write-back once to a descriptor, so if they shared one, only one would.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/faults.sh
. "$root/tests/lib/faults.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

faulty_images 32M 4096
letters o "$MiB" >"$work/old"
add_image "$work/old" disk
add_image "$work/old" shared
# Writes to a bypassed image go through the page cache; the others are padded to whole blocks.
start_mount image=shared:bypass

# The disk tears a failing write in half, so these are in the half that is lost.
first=3072 second=$((64 * KiB + 3072))

flush_until_answered() { # FILE
	sync "$1" 2>/dev/null || true
	has_answered guest
}

for name in disk shared; do
	echo "$name"
	start_client guest "$mnt/$name"
	# A write is held each time that it is about to ask how its write-back went. Whatever is in the
	# page cache fails meanwhile, so both have failed before either asks.
	trace_worker sync_file_range -e inject=sync_file_range:delay_enter=500ms
	begin_fault write
	request guest "submit $first 512 N"
	request guest "submit $second 512 N"
	send_request guest reap
	wait_until 30 flush_until_answered "$images/$name"
	stop_tracing
	assert_answer guest "EIO EIO" "the writes"
	end_fault write

	# The errors are used up, and are not given to later writes.
	request guest "submit $first 512 P"
	request guest "submit $second 1024 P"
	request guest reap "512 1024"
	request guest "read $((first - 512)) 1024" "1024 oP"
	request guest "read $second 1536" "1536 Po"
	stop_client guest
	assert_same "$mnt/$name" "$images/$name"
done

echo "an error of someone else's write-back"
start_client guest "$mnt/shared"
begin_fault write
echo lost | put "$images/shared" $((512 * KiB + 3072))
sync "$images/shared" 2>/dev/null || true
end_fault write
request guest "write 0 512 Q" 1
# As on the plain file, every open hears of it once.
request guest flush EIO
stop_client guest
