#!/bin/bash
# A working set of twice a host's cache hardly touches storage once an idle peer lends. A long
# sequential read is not lent, and the lender drops everything when its memory runs short.
# concurrent
own_mounts=yes
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

set_available() { # KIBIBYTES: as the lender is to see it. In place, since it keeps the file open.
	printf 'MemAvailable: %12d kB\n' "$1" | put "$work/meminfo" 0
}

size=$((8 * MiB))
counted_images
new_image disk 8
add_image "$work/disk" copy
new_image stream 8
cluster 2
set_available $((1 << 30))
mount --bind "$work/meminfo" /proc/meminfo
start_peerd 1
start_peerd 2
mount_host 1 cache_size=4M
wait_attached 1
read_scattered 1 disk
assert_device_reads $((size / 2)) $size "without a lender" read_scattered 1 disk

reload 2 lend=32M
wait_until 30 peer_row 1 2 '.lend_bytes > 0' >/dev/null
read_scattered 1 disk
# Blocks are lent as far as the queue takes them, so a busy machine may need another pass.
is_spread() {
	read_scattered 1 disk
	[ "$(obtainable 1 disk)" -ge $((size * 99 / 100 / 4096)) ]
}
wait_until 30 is_spread
assert_device_reads 0 $((size / 50)) "with a lender" read_scattered 1 disk
assert_device_reads 0 $((size / 50)) "and checked" read_image 1 disk

assert_lent() { # AT_MOST WHAT COMMAND...
	local before
	before=$(report 2 .lend.received_blocks)
	"${@:3}"
	assert_le "$(report 2 ".lend.received_blocks - $before")" "$1" "blocks lent $2"
}
# Nothing knows the copy's digests, so it comes from storage and half of it is refused.
assert_lent 256 "that the lender has" read_scattered 1 copy
assert_lent $((512 + 256)) "of a stream of 2048" read_image 1 stream

set_available 0
wait_until 30 report_is 2 '.lend.bytes == 0 and .pools[0].blocks == 0'
read_image 1 disk
