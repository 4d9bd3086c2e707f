# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets them
# Sourced after lib.sh by the tests of the cache's memory.

# All that the kernel counts for the mount's processes, but for reclaimable file pages.
resident_bytes() { # PID...
	local pid files=()
	for pid; do
		files+=("/proc/$pid/status")
	done
	awk '/^(RssAnon|RssShmem|VmPTE):/ { sum += $2 } END { printf "%.0f\n", sum * 1024 }' "${files[@]}"
}

# Keeps the highest resident_bytes in $work/peak, until the test ends.
watch_memory() {
	local pid
	pid=$(status .pid)
	echo 0 >"$work/peak"
	while bytes=$(resident_bytes "$pid" "${daemon_of[$mnt]}" 2>/dev/null); do
		if [ "$bytes" -gt "$(<"$work/peak")" ]; then
			echo "$bytes" >"$work/peak.new"
			mv "$work/peak.new" "$work/peak"
		fi
		sleep 0.05
	done &
	track $!
}

# KIND is compressible (to a third, a half or two thirds), random, or duplicate.
write_kind() { # KIND FILE OFFSET BYTES
	local options=(--bs=1m) seed=$((RANDOM * 32768 + RANDOM))
	case $1 in
	compressible) options+=("--buffer_compress_percentage=$((33 + seed % 3 * 17))" --buffer_compress_chunk=4k) ;;
	duplicate) options+=(--dedupe_percentage=80) ;;
	esac
	fio --name=write --filename="$2" --offset="$3" --size="$4" --rw=write --direct=1 --refill_buffers \
		--randseed=$seed --fallocate=none --output=/dev/null "${options[@]}"
}

# Makes IMAGES files, each with a part of every kind, and reads all of one kind after another,
# each file by a process of its own. Each kind is PART_BYTES in all.
shift_between_kinds() { # IMAGES PART_BYTES ROUNDS
	local kinds=(compressible random duplicate) part=$(($2 / $1 / MiB * MiB)) i kind round jobs=()
	for ((i = 0; i < $1; i++)); do
		# fio would start a file anew that it had to extend.
		truncate -s $((3 * part)) "$images/disk$i"
		for kind in 0 1 2; do
			write_kind "${kinds[kind]}" "$images/disk$i" $((kind * part)) $part
		done
		jobs+=(--name=read "--filename=$mnt/disk$i")
	done
	for ((round = 0; round < $3 * 3; round++)); do
		fio --readonly --offset=$((round % 3 * part)) --size=$part --loops=$((3 + round / 3)) \
			--bsrange=4k-1m --direct=1 --ioengine=libaio --iodepth=$((1 + 32 / $1)) \
			--output=/dev/null "${jobs[@]}"
		echo "after ${kinds[round % 3]} data: $(status '.cache | "\(.data_bytes / 1048576 | floor)"') MiB" \
			"cached, $(($(<"$work/peak") / MiB)) MiB resident at the most"
	done
}
