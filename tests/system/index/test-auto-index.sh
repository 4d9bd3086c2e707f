#!/bin/bash
# auto_index=yes indexes new and changed images, within its rate, and leaves alone what it must.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/qemu.sh
. "$root/tests/lib/qemu.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

counted_images
random_file "$work/disk" 8
mkdir "$images/sub"
add_image "$work/disk" disk
add_image "$work/disk" bypassed
add_image "$work/disk" elsewhere
is_indexed() { # NAME
	[ "$(indexed_bytes "$1")" = $((8 * MiB)) ]
}
has_read() { # MEBIBYTES
	status_is ".index.auto_read_bytes == $1 * $MiB"
}

# A guest on another host would make its digests useless at once.
hold other -f raw -t none "$images/elsewhere"
start_mount image=bypassed:bypass
assert_eq "$(ctl get auto_index)" no "the default"
ctl set auto_index=yes
wait_until 60 is_indexed disk
assert_same "$mnt/disk" "$work/disk"

add_image "$work/disk" sub/copy
wait_until 60 is_indexed sub/copy
assert_device_reads 0 0 "a copy of a cached image" assert_same "$mnt/sub/copy" "$work/disk"
has_read 16 || fail "it has read $(status .index.auto_read_bytes) bytes for two images"
release other
wait_until 60 is_indexed elsewhere

head -c 4096 /dev/urandom | tee "$work/block" | put "$images/disk" 8192 conv=fsync
put "$work/disk" 8192 <"$work/block"
wait_until 60 has_read 32
wait_until 60 is_indexed disk
assert_same "$mnt/disk" "$work/disk"
ctl verify "$mnt/disk" >/dev/null

# At this rate the first step pays for minutes. An upgrade does not wait for them, and the next
# worker reads nothing twice.
ctl set auto_index_rate=4K
add_image "$work/disk" slow
wait_until 60 has_read 33
ctl set auto_index=no
upgrade_worker
has_read 33 || fail "it has gone past its rate"
ctl set auto_index=yes auto_index_rate=0
wait_until 60 is_indexed slow
has_read 40 || fail "it has read $(status .index.auto_read_bytes) bytes in all"
assert_eq "$(indexed_bytes bypassed)" 0 "the bypassed image's digests"
