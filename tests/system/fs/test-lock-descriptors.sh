#!/bin/bash
# The descriptor that holds an open's locks has that open's access mode, and carries its I/O, also
# after the worker has been replaced.
# concurrent
# both engines
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

# overlayfs copies a file to its upper layer as soon as it is opened for writing.
mkdir "$work"/layers
memory_filesystem "$work/layers" tmpfs
mkdir "$work"/layers/{lower,upper,scratch}
letters o "$MiB" >"$work/layers/lower/base"
mount -t overlay overlay "$images" \
	-o "lowerdir=$work/layers/lower,upperdir=$work/layers/upper,workdir=$work/layers/scratch"
mounts+=("$images")
for options in ro rw; do
	start_mount $options
	io "-r -f raw" "$mnt/base" "read -P 0x6f 0 4k"
	flock -s 3 3<"$mnt/base"
	assert_eq "$("$tools/locks" open-read "$mnt/base" posix:try:read:0:1)" ok "a POSIX lock"
	assert_eq "$(ls "$work/layers/upper")" "" "files that readers have had copied, with $options"
	stop_mount
done
umount "$images"

# Prints how many locks each of the descriptors holds that the traced calls have used for the image.
traced_descriptors() {
	local fd
	grep -oP "[0-9]+(?=<\Q$images/disk\E>)" "$work/trace" | sort -u | while read -r fd; do
		grep -c '^lock:' "/proc/$worker/fdinfo/$fd" || true
	done | xargs
}

letters o "$MiB" >"$images/disk"
start_mount
start_client guest "$mnt/disk"
request guest lock
for replace in true kill_worker upgrade_worker; do
	$replace
	trace_worker pwritev2,io_submit,fallocate,ftruncate -y
	request guest "write 4096 4096 N" 1
	request guest "zero 8192 4096"
	request guest "truncate $MiB"
	wait_until 10 has_traced 3 "<$images/disk>"
	stop_tracing
	# The kernel joins two of a guest's five locks.
	assert_eq "$(traced_descriptors)" 4 "after $replace, locks of the descriptors that changed the file"
done
stop_client guest
