# shellcheck shell=bash
# Sourced by the tests in which a Linux 6.12 guest rereads a file somewhat larger than its RAM.
# shellcheck source=lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

memory=145 file=136 passes=6
# The guest reads as fast as the benchmark's stand-in, in MiB/s. Left to itself, its rate would be
# that of the host, and on a fast one it would outrun the default scan_cpu. RATE=0 shows that.
rate=${RATE:-100}
# With its DMA zone, so small a guest evicts 15 MiB of young pages at random moments.
no_dma_zone="memmap=15M\$1M"
kernel=$("$vm/kernel" 6.12)
"$vm/initramfs" "$kernel" "$vm/guest/reread.sh" "$work/initramfs"
mkdir "$work/tree"
random_file "$work/tree/file" $file
md5sum <"$work/tree/file" >"$work/tree/file.md5"
counted_images
mke2fs -q -t ext4 -b 4096 -O ^has_journal -d "$work/tree" "$images/disk" $((file + 16))M >/dev/null
drop_pages "$images/disk"

# Sets $storage_reads, for 100 of the guest's misses.
reread() { # POLICY KERNEL_ARGUMENTS
	local before from_storage missed
	start_mount "cache_size=64M,policy=$1"
	before=$(device_read_bytes)
	boot -m $memory -a "passes=$passes $no_dma_zone $2" \
		-d "$mnt/disk,throttling.bps-read=$((rate * MiB))" \
		"$kernel" "$work/initramfs" "$work/console"
	# The first pass can only come from storage.
	from_storage=$(($(device_read_bytes) - before - file * MiB))
	missed=$(($(sed -n 's/^sectors read: \([0-9]*\).*/\1/p' "$work/console") * 512 - file * MiB))
	storage_reads=$((100 * from_storage / missed))
	echo "$1, $2: $((from_storage / MiB)) MiB from storage for $((missed / MiB)) MiB reread," \
		"$storage_reads in 100"
	assert_ge $missed $((file * MiB)) "bytes that the guest had to read again"
	stop_mount
}

assert_rescue_beats_frequency() { # MGLRU: y or n
	local baseline zeroes
	reread frequency "mglru=$1"
	baseline=$storage_reads
	for zeroes in 0 1; do
		reread rescue "mglru=$1 init_on_alloc=$zeroes"
		assert_le "$storage_reads" $((baseline * 2 / 3)) "storage reads in 100"
	done
}
