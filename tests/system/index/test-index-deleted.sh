#!/bin/bash
# The entries of an image go away however it is deleted.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

for name in kept removed replaced open behind unmounted; do
	random_file "$images/$name" 1
done
start_mount
ctl index "$mnt"
chunks=$(index_entries chunks)
assert_ge "$chunks" 6 chunks
holds() { # IMAGES
	[ "$(index_entries images) $(index_entries chunks)" = "$1 $((chunks * $1 / 6))" ]
}
# The kernel reports a file's last close after close() has returned.
synced_holds() { ctl sync && holds "$1"; }
holds 6 || fail "the index does not hold six images"

rm "$mnt/removed"
wait_until 10 synced_holds 5
mv "$mnt/kept" "$mnt/replaced"
wait_until 10 synced_holds 4
exec 3<>"$mnt/open"
rm "$mnt/open"
head -c 8192 /dev/urandom >&3
exec 3<&-
wait_until 10 synced_holds 3
rm "$images/behind"
wait_until 10 synced_holds 2

stop_mount
rm "$images/unmounted"
start_mount
wait_until 60 holds 1
assert_same "$mnt/replaced" "$images/replaced"
assert_eq "$(indexed_bytes replaced)" "$MiB" "indexed bytes of the image that is left"
