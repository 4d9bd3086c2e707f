#!/bin/bash
# The module reports the right pages for real QEMU's reads and writes, in each of its aio modes.
# QEMU's processor stays stopped. This script is its guest, and drives the DMA engine of an IDE disk
# over the qtest protocol, so that it knows which block went into which page.
. "$(dirname "$0")/lib.sh"
# shellcheck source=../../lib/guest.sh
. "$root/tests/lib/guest.sh"

run=16 # pages in a request
table=0x1000 bus_master=0xc000 read_dma=0xc8 write_dma=0xca

qtest() { # COMMAND...: sets $value
	local verdict
	echo "$*" >&"$to_qemu"
	read -r -t 60 -u "$from_qemu" verdict value || fail "QEMU does not answer '$*'"
	assert_eq "$verdict" OK "QEMU's answer to '$*'"
}

start_qemu() { # AIO
	mkfifo "$work/to" "$work/from"
	QEMU_MODULE_DIR=/ qemu-system-x86_64 -S -nodefaults -no-user-config -display none -nic none -m 32 -L / \
		-bios qboot.rom -accel tcg,tb-size=8 -qtest stdio -qtest-log /dev/null \
		-drive "if=ide,format=raw,file=$mnt/disk,cache=none,aio=$1" <"$work/to" >"$work/from" &
	pid_of[qemu]=$!
	track $!
	exec {to_qemu}>"$work/to" {from_qemu}<"$work/from"
	rm "$work/to" "$work/from"
	# The controller is function 1 of PCI slot 1. It gets its ports, and may master the bus.
	qtest outl 0xcf8 0x80000920
	qtest outl 0xcfc $bus_master
	qtest outl 0xcf8 0x80000904
	qtest outl 0xcfc 5
}

# Pages are numbered so that those of a request are neither next to each other nor in order.
page_address() { # PAGE: sets $address
	address=$((MiB + $1 * 37 % 4096 * BLOCK))
}

dma_has_ended() {
	qtest inb $((bus_master + 2))
	((value & 4))
}

transfer() { # COMMAND FIRST_BLOCK FIRST_PAGE
	local i sector=$(($2 * 8))
	for ((i = 0; i < run; i++)); do
		page_address $(($3 + i))
		qtest writeq $((table + 8 * i)) "$(printf %#x $((address | BLOCK << 32 | (i == run - 1) << 63)))"
	done
	qtest outl $((bus_master + 4)) $table
	qtest outb $((bus_master + 2)) 6
	qtest outb 0x1f2 $((run * 8))
	qtest outb 0x1f3 $((sector & 255))
	qtest outb 0x1f4 $((sector >> 8))
	qtest outb 0x1f5 0
	qtest outb 0x1f6 0xe0
	qtest outb 0x1f7 "$1"
	qtest outb $bus_master $(($1 == read_dma ? 9 : 1))
	wait_until 30 dma_has_ended
	qtest outb $bus_master 0
	qtest inb 0x1f7
	assert_eq $((value & 1)) 0 "the disk's error bit"
}

assert_holds() { # BLOCKS WHAT
	ctl scan
	assert_eq "$(guest_status qemu .held_bytes)" $(($1 * BLOCK)) "$aio: bytes held $2"
	assert_eq "$(guest_status qemu .searched_bytes)" "$searched" "$aio: bytes searched $2"
}

load_module
counted_images 32M
seeded_image disk 1 256
start_mount cache_size=4M
ctl index "$mnt" >/dev/null
fill=1

for aio in threads native io_uring; do
	start_qemu $aio
	# QEMU has read the first block before it had RAM, and is then left alone for a moment.
	is_known() {
		transfer $read_dma 0 0
		guest_is qemu '.scanner == "module"' 2>/dev/null
	}
	wait_until 30 is_known
	ctl scan
	searched=$(guest_status qemu .searched_bytes)

	transfer $read_dma 64 16
	transfer $read_dma 80 32
	assert_holds 48 "after reads"
	ctl drop
	count_served guest pass_through 64 32
	assert_eq "$served" 32 "$aio: blocks served from the reported pages"

	ctl drop
	transfer $read_dma 128 16
	transfer $read_dma 144 32
	assert_holds 48 "after evictions"
	count_served cache pass_through 64 32
	assert_eq "$served" 32 "$aio: blocks saved as they were evicted"

	for ((page = 48; page < 64; page++)); do
		page_address $page
		qtest memset $address "$BLOCK" $((fill++))
	done
	transfer $write_dma 192 48
	assert_holds 64 "after a write"
	ctl drop
	count_served guest slice "$mnt/disk" $((192 * BLOCK)) $((run * BLOCK)) >"$work/written"
	assert_eq "$served" $run "$aio: written blocks served from the reported pages"
	slice "$images/disk" $((192 * BLOCK)) $((run * BLOCK)) | cmp - "$work/written"

	kill_guest qemu
	exec {to_qemu}>&- {from_qemu}<&-
done
stop_mount
unload_module
