#!/bin/bash
# An immutable image keeps its digests when it is touched, and refuses writes. A file that is
# replaced, resized or rewritten is still noticed.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/network.sh
. "$root/tests/lib/network.sh"
# shellcheck source=tests/lib/qemu.sh
. "$root/tests/lib/qemu.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

counted_images
random_file "$work/base" 8
mkdir "$images/_base"
add_image "$work/base" _base/one
add_image "$work/base" plain
rule='image=_base/*:immutable'
base=$images/_base/one
is_immutable() { # NAME
	status_is "any(.images[]; .path == \"$1\" and .immutable)"
}
read_base() { # MEBIBYTES_FROM_STORAGE WHAT
	# The sample adds up to 256 KiB.
	assert_device_reads $(($1 * MiB)) $(($1 * MiB + 256 * KiB)) "$2" \
		assert_same "$mnt/_base/one" "$work/base"
}
cache_base() {
	ctl warm "$mnt/_base/one" >/dev/null
	wait_until 30 is_immutable _base/one
	ctl sync
}

# The rule also protects an image that is touched before it is next opened.
start_mount
ctl warm "$mnt/_base/one" "$mnt/plain" >/dev/null
ctl set "$rule"
touch "$base" "$images/plain"
read_base 0 "touched while closed"
assert_device_reads $((8 * MiB)) $((8 * MiB)) "without the rule" assert_same "$mnt/plain" "$work/base"
exec 3<"$mnt/_base/one"
touch "$base"
read_base 0 "touched while open"
touch "$mnt/_base/one"
chown 1 "$mnt/_base/one"
read_base 0 "touched through the mount"
exec 3<&-
assert_eq "$(status .index.touches)" 2 "touches"
stop_mount
touch "$base"
start_mount "$rule"
ctl warm "$mnt/plain" >/dev/null
read_base 0 "touched while unmounted"
kill_worker
touch "$base"
read_base 0 "touched after a kill"

assert_fails "not permitted" put "$mnt/_base/one" 0 </dev/null
assert_fails "not permitted" truncate -s 1M "$mnt/_base/one"
# shellcheck disable=SC2016 # Perl's variables
assert_fails "not permitted" perl -e 'truncate($ARGV[0], 0) or die "$!\n"' "$mnt/_base/one"
qemu-img create -q -f qcow2 -b _base/one -F raw "$mnt/overlay"
qemu-img compare -q "$mnt/overlay" "$work/base"
cmp "$base" "$work/base"

# A new file can be written until its last writer has gone, also across a kill.
exec 4>"$mnt/_base/two"
head -c 1M "$work/base" >&4
kill_worker
head -c 1M "$work/base" >>"$mnt/_base/two"
exec 4>&-
wait_until 30 is_immutable _base/two
assert_fails "not permitted" put "$mnt/_base/two" 0 </dev/null
rm "$mnt/_base/two"

# The new file differs in one block, which a sample would miss, and has the old inode and size.
inode=$(stat -c %i "$base")
head -c 4096 /dev/urandom | put "$work/base" $((5 * MiB))
stop_mount
rm "$base"
add_image "$work/base" _base/one
assert_eq "$(stat -c %i "$base")" "$inode" "the replacement's inode"
start_mount "$rule"
ctl warm "$mnt/plain" >/dev/null
read_base 8 "replaced"

cache_base
head -c 4096 /dev/urandom | put "$work/base" $((6 * MiB))
head -c 4096 /dev/urandom >>"$work/base"
put "$base" 0 conv=fsync <"$work/base"
read_base 8 "resized"

# An edit from before the promise, or by a QEMU that has the file locked, is not covered by it.
cache_base
ctl set 'image=_base/*:immutable=no'
head -c 4096 /dev/urandom | tee "$work/block" | put "$base" $((2 * MiB)) conv=fsync
put "$work/base" $((2 * MiB)) <"$work/block"
ctl set "$rule"
read_base 8 "edited without the rule"
cache_base
hold writer -f raw -t none "$base"
order writer "write -P 7 1M 4k"
head -c 4096 /dev/zero | tr '\0' '\7' | put "$work/base" $MiB
read_base 8 "written by QEMU"
release writer
assert_eq "$(status .index.broken_promises)" 0 "broken promises so far"

cache_base
head -c $((4 * MiB)) /dev/urandom | tee "$work/block" | put "$base" $((2 * MiB)) conv=fsync
put "$work/base" $((2 * MiB)) <"$work/block"
read_base 8 "a broken promise"
assert_eq "$(status .index.broken_promises)" 1 "broken promises"
grep -q "_base/one is set to be immutable, but its bytes have changed" "$work/daemon.log"
grep -q "set to be immutable have been changed" <<<"$(ctl doctor)"

# The promise stays broken after the last close, so a small edit is no longer forgiven.
ctl warm "$mnt/_base/one" >/dev/null
ctl sync
edit() { # FILE MEBIBYTE
	head -c 4096 /dev/urandom | tee "$work/block" | put "$1" $(($2 * MiB)) conv=fsync
	put "$work/base" $(($2 * MiB)) <"$work/block"
}
edit "$base" 3
read_base 8 "an edit after a broken promise"

# A worker that only passes through cannot take the promise out of the index.
remount "$rule"
cache_base
ulimit -c 0
for _ in 1 2 3; do
	kill_worker USR2
done
edit "$mnt/_base/one" 4
upgrade_worker
ctl warm "$mnt/plain" >/dev/null
read_base 8 "written by a pass-through worker"

ctl set 'image=_base/*:immutable=no'
put "$mnt/_base/one" 0 <"$work/base"
stop_mount

# This storage has neither file handles nor birth times.
images=$work/network state=$work/network-state
network_filesystem "$images" 0
cp "$work/base" "$server/base"
start_mount image=base:immutable
ctl warm "$mnt/base" >/dev/null
grep -q "immutable is ignored on storage that gives neither" "$work/daemon.log"
put "$mnt/base" 0 <"$work/block"
! is_immutable base || fail "the rule has taken effect"
