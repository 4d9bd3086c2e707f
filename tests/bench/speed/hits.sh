#!/bin/bash
# Reads that every cache can answer.
. "$(dirname "$0")/lib.sh"

contenders=(vmcachefs floor)
[ ${#rivals[@]} = 0 ] || contenders+=(direct "${rivals[@]}")
new_file "$images/disk" "${MEBIBYTES}m"
for contender in "${contenders[@]}"; do
	serve_warm "$contender" disk
done

# Blocks that come faster than they are compressed get in at a later read.
holds_all() {
	read_through "$mnt/disk"
	status_is ".cache.data_bytes >= $MEBIBYTES * $MiB"
}

# A second mount, whose cache holds its image only with nearly every block compressed to a half.
serve_compressed() {
	local images=$work/compressible mnt=$work/compressed state=$work/compressed.state
	mkdir "$images" "$mnt"
	new_file "$images/disk" "${MEBIBYTES}m" --buffer_compress_percentage=55 --buffer_compress_chunk=4k
	start_mount "cache_size=$((MEBIBYTES * 9 / 16 + 4))M${OPTIONS:+,$OPTIONS}"
	keep_open compressed "$mnt/disk"
	wait_until 60 holds_all
	record compression compressed "{ percent: $(status '.cache | 100 * .compressed_blocks / .blocks') }"
	path_of[compressed]=$mnt/disk
}

one_round() {
	local kind
	for kind in read-1 read-32 readers-4; do
		in_turn hit $kind "${contenders[@]}"
	done
	in_turn hit sequential compressed "${contenders[@]}"
}

serve_compressed
sync -f "$work"
each_round one_round
