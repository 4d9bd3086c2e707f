# shellcheck shell=bash
# Sourced after lib.sh by the tests of the disk tier.
# shellcheck disable=SC2154 # lib.sh sets them

tier=$work/tier

# A tier reports a disk that pauses, and other tests' flushes make the shared one do so. A test that
# expects no such report puts the tier on a disk of its own, which is in memory.
healthy_tier_disk() {
	local directory=$work/ssd memory=$work/ssd.memory
	mkdir "$directory" "$memory"
	memory_filesystem "$memory" tmpfs
	work=$memory loop='' loop_file='' loop_filesystem "$directory" 512M 512 mkfs.ext4 -q -b 4096
	tier=$directory/tier
}

await_tier() {
	wait_until 30 status_is '.disk.state != "loading"'
}

# RAM is too small to matter, unless the options say otherwise.
mount_with_tier() { # SIZE [OPTIONS]
	start_mount "cache_size=1M,disk_cache=$tier,disk_cache_size=$1${2:+,$2}"
	await_tier
}

remount_with_tier() { # SIZE [OPTIONS]
	stop_mount
	mount_with_tier "$@"
}

# Adds an image of random blocks, with a copy in $work to compare with.
new_disk() { # NAME MEBIBYTES
	random_file "$work/$1" "$2"
	add_image "$work/$1" "$1"
}

read_disk() { # NAME
	assert_same "$mnt/$1" "$work/$1"
}

# Reads an image in pieces that the tier's queue can hold, so that a busy disk cannot lose any.
fill_with() { # NAME
	local offset size
	size=$(stat -c %s "$work/$1")
	ctl index "$mnt/$1" >/dev/null
	for ((offset = 0; offset < size; offset += 8 * MiB)); do
		cmp <(slice "$mnt/$1" $offset $((8 * MiB))) <(slice "$work/$1" $offset $((8 * MiB)))
		ctl sync
	done
}

tier_log_lines() {
	grep -c "the disk tier" "$work/daemon.log" || true
}

is_troubled() { # PATTERN
	status_is "any(.degraded[]; .state == \"disk\" and (.detail | test(\"$1\")))"
}
