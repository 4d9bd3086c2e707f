#!/bin/bash
# `vmcachectl index` against its two limits: the disk, and SHA-256 on every core.
. "$(dirname "$0")/lib.sh"

size=$((4 * MEBIBYTES))
new_file "$images/disk" ${size}m

rate() { # WORK CONTENDER
	local began
	case $2 in
	vmcachefs)
		serve vmcachefs disk
		began=$EPOCHREALTIME
		ctl index "$mnt/disk" >/dev/null
		record "$@" "{ mib_s: ($size / ($EPOCHREALTIME - $began)) }"
		assert_eq "$(indexed_bytes disk)" $((size * MiB)) "indexed bytes"
		withdraw vmcachefs
		;;
	direct)
		job "$@" sequential --filename="$images/disk" --ioengine=libaio --iodepth=8 --time_based
		;;
	sha256)
		record "$@" "{ mib_s: ($(openssl speed -mr -elapsed -multi "$(nproc)" -seconds 1 -bytes 4096 \
			-evp sha256 2>/dev/null | awk -F: '$1 == "+F" { print $4 }') / $MiB) }"
		;;
	esac
}

one_round() {
	in_turn rate index vmcachefs direct sha256
	record index limit "{ mib_s: $(gojq -s "map(select(.round == $round and
		.contender != \"vmcachefs\").mib_s) | min" "$SAMPLES") }"
}

each_round one_round
