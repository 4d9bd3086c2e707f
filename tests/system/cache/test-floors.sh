#!/bin/bash
# A process whose set fits its floor keeps it, idle, while another rereads a much larger set.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

counted_images
random_file "$images/small" 4
# The hog answers with a line that has bytes of the image in it.
head -c $((48 * MiB)) /dev/urandom | tr '\n' x >"$images/large"
start_mount cache_size=16M

# This shell is the small guest: it opens the image, and reads it with a builtin.
exec 3<"$mnt/small"
read_small() {
	mapfile -t lines <"$mnt/small"
	[ ${#lines[@]} -gt 0 ]
}

# Blocks wait in the backlog to be hashed, and a long backlog takes its memory out of the cache. So
# that the hog competes for all 16 MiB however slow hashing is, it waits after every 2 MiB.
hog() {
	local pieces piece length
	start_client hog "$mnt/large" 3<&-
	while mapfile -t -n 32 pieces && [ ${#pieces[@]} != 0 ]; do
		for piece in "${pieces[@]}"; do
			send_request hog "read $((piece * 64 * KiB)) $((64 * KiB))"
			LC_ALL=C read -r -t 60 -u "${client_output[hog]}" length _
			assert_eq "$length" $((64 * KiB)) "the length of the hog's read"
		done
		"$root/build/vmcachectl" -m "$mnt" sync
	done <<<"$(for _ in {1..12}; do shuf -i 0-767; done)"
	stop_client hog
}

read_small
assert_eq "$(status ".shares[] | select(.pid == $$).cached_bytes")" $((4 * MiB)) "the charge"
hog
assert_ge "$(status '.images[] | select(.path == "large").cached_bytes')" $((11 * MiB)) "the hog's part"
assert_device_reads 0 0 "the small set" read_small

exec 3<&-
wait_until 5 status_is '.shares == []'
hog
assert_device_reads $((2 * MiB)) $((4 * MiB)) "the small set, without a floor" read_small
