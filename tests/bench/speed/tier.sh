#!/bin/bash
# The disk tier: what it keeps, what a hit and its filling cost, what it writes, and its start.
. "$(dirname "$0")/lib.sh"
. "$root/tests/lib/tier.sh"

size=$((4 * MEBIBYTES))
with_tier="cache_size=$((size / 16))M,disk_cache=$tier,disk_cache_size=$((2 * size))M"
with_tier+=${OPTIONS:+,$OPTIONS}

record_written() { # WORK WRITTEN_BEFORE ADMITTED_BEFORE
	ctl sync
	record "$1" vmcachefs "{ storage_mib: (($(status .disk.written_bytes) - $2) / $MiB) }"
	record "$1" admitted "{ storage_mib: (($(status .disk.admitted) - $3) / 256) }"
}

# The image has no digests at first, and the second read begins as soon as the mount answers.
read_across_remount() {
	local before
	rm -rf "$state" "$tier"
	start_mount "$with_tier"
	read_through "$mnt/disk"
	record_written written-filling 0 0
	remount "$with_tier"
	before=$(storage_bytes)
	read_through "$mnt/disk"
	record remount vmcachefs "{ percent: (100 * $(($(storage_bytes) - before)) / $((size * MiB))) }"
	stop_mount
}

miss_while_filling() { # KIND CONTENDER
	rm -rf "$tier"
	if [ "$2" = vmcachefs ]; then
		start_mount "$with_tier"
	else
		start_mount "${with_tier%%,*}${OPTIONS:+,$OPTIONS}"
	fi
	GUEST_IMAGE=$mnt/disk job "fill-$1" "$2" "$1" --filename="$mnt/disk" --runtime=$((6 * JOB_MS))ms
	stop_mount
}

network_round() {
	read_across_remount
	in_turn miss_while_filling read-1 vmcachefs no-tier
	in_turn miss_while_filling read-32 vmcachefs no-tier
	in_turn miss_while_filling sequential vmcachefs no-tier
}

# No block is read twice, so none comes from RAM.
tier_hit() { # KIND CONTENDER
	if [ "$2" = relay ]; then
		serve relay disk
	else
		start_mount "$with_tier"
		await_tier
		path_of[$2]=$mnt/disk
	fi
	guest_job "tier-$1" "$2" "$1"
	[ "$2" = relay ] ||
		assert_le "$(status .read_bytes.storage)" $(($(status .read_bytes.disk) / 100)) "misses"
	withdraw "$2"
}

hit_round() {
	in_turn tier_hit read-1 vmcachefs relay
	in_turn tier_hit read-32 vmcachefs relay
}

# Skewed reads of four times what fits, whose popular blocks change half way.
write_while_full() {
	local written admitted seed
	rm -rf "$tier"
	start_mount "${with_tier%%,*},disk_cache=$tier,disk_cache_size=$((size / 4))M"
	read_through "$mnt/disk"
	ctl sync
	written=$(status .disk.written_bytes) admitted=$(status .disk.admitted)
	for seed in 1 2; do
		run_fio --name=skewed --filename="$mnt/disk" --readonly --rw=randread --bs=32k --direct=1 \
			--ioengine=libaio --iodepth=8 --random_distribution=zipf:0.9 --randseed=$seed \
			--io_size=$((2 * size))m
	done
	record_written written-full "$written" "$admitted"
	stop_mount
}

# Fills a tier with random blocks.
make_full_tier() { # NAME MEBIBYTES
	local settings="disk_cache=$work/$1,disk_cache_size=$2M"
	state=$work/filling start_mount "$settings"
	until status_is '.disk.bytes == .disk.limit'; do
		rm -f "$images/filler"
		new_file "$images/filler" ${size}m
		ctl warm --disk "$mnt/filler" >/dev/null
	done
	stop_mount
}

time_start() { # WORK CONTENDER
	local name=large mebibytes=$((20 * size)) began
	[ "$2" = vmcachefs ] || name=small mebibytes=$((2 * size))
	began=$EPOCHREALTIME
	# It returns when the mount serves.
	"$bin/vmcachefs" "$images" "$mnt" \
		-o "config=/dev/null,state_dir=$state,disk_cache=$work/$name,disk_cache_size=${mebibytes}M"
	record mount "$2" "{ stall_ms: (1000 * ($EPOCHREALTIME - $began)) }"
	mounts+=("$mnt")
	until [[ $(ctl status) != *loading* ]]; do :; done
	record load "$2" "{ stall_ms: (1000 * ($EPOCHREALTIME - $began)) }"
	umount "$mnt"
	flock "$state/lock" true
}

start_round() {
	in_turn time_start start vmcachefs small-tier
}

new_file "$images/disk" ${size}m
use_storage network
cp "$work/images/disk" "$server/"
each_round network_round
rm "$server/disk"

use_storage local
rm -rf "$state" "$tier"
start_mount "$with_tier"
ctl warm --disk "$mnt/disk" >/dev/null
stop_mount
each_round hit_round
round=0
write_while_full

make_full_tier small $((2 * size))
make_full_tier large $((20 * size))
each_round start_round
