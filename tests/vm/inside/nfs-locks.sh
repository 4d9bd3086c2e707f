#!/bin/bash
# Under a guest's locks, a write is one call to the server. A host that has lost those locks with its
# lease can no longer change the image, and then finds the new owner's bytes in it.
. "$(dirname "$0")/nfs-lib.sh"
. "$root/tests/lib/client.sh"

echo 'NFS: .* lost [0-9]* locks' >>/tmp/expected-warnings

for name in plain mounted; do
	letters o "$MiB" | put "$export_directory/$name" 0 conv=fsync
done
# With another client's opens there is no delegation, so the locks are taken at the server.
exec {plain}<>"$there/plain" {mounted}<>"$there/mounted"
ctl index "$mnt/mounted"

calls() { # OPERATION: how many the first client has sent
	awk -v mount="$here" -v operation="$1:" '$1 == "device" { ours = $5 == mount }
		ours && $1 == operation { print $2 }' /proc/self/mountstats
}

echo "Writes under a guest's locks"
start_client counted "$mnt/mounted"
request counted lock
writes=$(calls WRITE) stats=$(calls GETATTR)
request counted "write 0 4096 o 200" 200
# Long enough for the file version that follows the last write.
sleep 2
writes=$(($(calls WRITE) - writes)) stats=$(($(calls GETATTR) - stats))
echo "200 writes sent $writes WRITE and $stats GETATTR"
assert_eq $writes 200 "WRITE calls"
assert_le $stats 10 "GETATTR calls"
stop_client counted
assert_eq "$(status .index.voided)" 0 "images invalidated"

echo "The first host holds one image directly, as the control, and one through the mount"
start_client plain "$here/plain"
start_client mounted "$mnt/mounted"
for name in plain mounted; do
	request $name lock
	request $name "write 0 4096 A 2" 2
	request $name "read 0 8192" "8192 AA"
done
assert_eq "$(status .read_bytes.cache)" 8192 "bytes from the cache"

echo "Its lease expires, and the second host takes both"
for client in /proc/fs/nfsd/clients/*; do
	! grep -qF 10.0.1.2 "$client/info" || echo expire >"$client/ctl"
done
for name in plain mounted; do
	start_client $name-rival "$there/$name"
	request $name-rival lock
	request $name-rival "write 0 4096 B 4" 4
done

for name in plain mounted; do
	request $name "write 4096 4096 C" EIO
	request $name "submit 8192 512 C"
	request $name reap EIO
	request $name "zero 0 4096" EIO
	request $name "truncate 4096" EBADF
	request $name "read 0 8192" EIO
	request $name reopen
	request $name "read 0 16384" "16384 BB"
	stop_client $name
	stop_client $name-rival
	{ letters B 16384 && letters o $((MiB - 16384)); } | cmp - "$export_directory/$name"
done
assert_same "$mnt/mounted" "$export_directory/mounted"
assert_eq "$(status .index.stale)" 0 "changes that were found only by their bytes"
exec {plain}<&- {mounted}<&-
