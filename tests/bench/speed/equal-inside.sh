#!/bin/bash
# What equal.sh runs in its guest. Prints the sectors that a second pass over the images reads.
. "$(dirname "$0")/../../vm/inside/lib.sh"

mount /dev/vda "$images"
mounts+=("$images")

read_all() { # DIRECTORY
	local file
	for file in "$1"/*; do
		dd if="$file" of=/dev/null bs=1M status=none
	done
}

sectors_read() {
	awk '{ print $3 }' /sys/block/vda/stat
}

second_pass() { # KIND CONTENDER TOP
	local before
	read_all "$3/$1"
	before=$(sectors_read)
	read_all "$3/$1"
	echo "SECTORS $1 $2 $(($(sectors_read) - before))"
}

for kind in clones distinct; do
	echo 3 >/proc/sys/vm/drop_caches
	second_pass $kind page-cache "$images"
	echo 3 >/proc/sys/vm/drop_caches
	start_mount cache_size=96M
	second_pass $kind vmcachefs "$mnt"
	stop_mount
done
