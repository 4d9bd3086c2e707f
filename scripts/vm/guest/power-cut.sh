# shellcheck shell=dash
# One boot of test-power-cut.sh, which sets these variables on the kernel's command line. It does
# without bash and the tests' harness, which would double the time of a boot.
: "${seed:?}" "${round:?}" "${cuts:?}" "${flushed?}"
PATH=/project/build:/project/build/tools:$PATH

parts() { # FILE REGION...: the data of these regions
	local file=$1 number
	shift
	for number; do
		dd if="$file" bs=512k skip=$((number % 4 * 126)) count=1 status=none
	done
}

sectors_read() {
	local sectors
	read -r _ _ sectors _ </sys/block/vda/stat
	echo "$sectors"
}

check_last_cut() {
	local before
	echo "Flushed data is there"
	# shellcheck disable=SC2046
	power_load check /images/disk "$seed" $(echo "$flushed" | tr , ' ')
	echo "No digest is stale"
	vmcachectl verify /mnt/disk >/tmp/said 2>&1 || { cat /tmp/said && false; }

	# With their bytes in the cache, regions that kept their digests need no storage.
	echo "The regions that were not being written have their digests"
	dd if=/mnt/twin of=/dev/null bs=1M status=none
	before=$(sectors_read)
	parts /mnt/disk $((round + 1)) $((round + 2)) >/tmp/found
	[ "$(sectors_read)" = "$before" ]

	echo "The mount has the file's bytes"
	parts /mnt/disk $((round + 3)) $((round + 4)) >>/tmp/found
	parts /images/disk $((round + 1)) $((round + 2)) $((round + 3)) $((round + 4)) >/tmp/expected
	cmp /tmp/found /tmp/expected
}

mkdir /images /state /run
mount -t ext4 /dev/vda /images
mount -t ext4 /dev/vdb /state
parts /images/disk $((round + 1)) $((round + 2)) >/images/twin
vmcachefs /images /mnt -o config=/dev/null,state_dir=/state,cache_size=16M,guest_scan=off
[ "$round" = 1 ] || check_last_cut
if [ "$round" -le "$cuts" ]; then
	vmcachectl index /mnt/disk >/tmp/said 2>&1
	power_load write /mnt/disk "$seed" "$round"
fi
