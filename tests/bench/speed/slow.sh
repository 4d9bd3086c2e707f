#!/bin/bash
# Misses, writes and hits on storage that takes a millisecond for each request.
. "$(dirname "$0")/lib.sh"

slow_images() { # DIRECTORY_TO_COPY
	mkfs.ext4 -q -b 4096 -I 256 -E lazy_itable_init=0 -d "$1" "$work/platter" \
		$((MEBIBYTES * 9 / 4 + 64))M >/dev/null
	touch "$work/slow"
	# Not tracked: it must outlive the filesystem above it, and ends once the loop device lets go.
	setpriv --pdeathsig KILL "$tools/slow_disk" 1000 "$work/platter" "$work/slow" &
	await_mount "$work/slow"
	loop=$(losetup --find --show --direct-io=on "$work/slow")
	loops+=("$loop")
	# Without it, the loop device would pass on one request at a time.
	assert_eq "$(<"/sys/block/${loop##*/}/loop/dio")" 1 "direct I/O on $loop"
	mount -o noatime "$loop" "$images"
	mounts+=("$images")
}

mkdir "$work/content"
new_file "$work/content/disk" "${MEBIBYTES}m"
new_file "$work/content/scratch" "${MEBIBYTES}m"
slow_images "$work/content"

miss_round() {
	local depth
	for depth in 1 32; do
		in_turn miss read-$depth vmcachefs direct "${rivals[@]}"
		in_turn overwrite write-$depth vmcachefs direct
	done
}

hit_round() {
	in_turn hit read-1 vmcachefs direct
}

each_round miss_round
drop_pages "$images/disk"
serve_warm vmcachefs disk
serve_warm direct disk
each_round hit_round
