#!/bin/bash
# Reads that no cache can answer, and writes, on the local disk.
. "$(dirname "$0")/lib.sh"

new_file "$images/disk" "${MEBIBYTES}m"
new_file "$images/scratch" "${MEBIBYTES}m"

one_round() {
	local depth
	for depth in 1 32; do
		in_turn miss read-$depth vmcachefs passthrough direct "${rivals[@]}"
		in_turn overwrite write-$depth vmcachefs passthrough direct
	done
}

each_round one_round
