# shellcheck shell=dash
# One boot of test-tier-power-cut.sh, which sets these variables on the kernel's command line.
: "${round:?}" "${cuts:?}" "${size:?}"
PATH=/project/build:$PATH

figure() { # NAME: from the metrics
	vmcachectl metrics | sed -n "s/^vmcachefs_$1.* //p"
}

is_ready() {
	vmcachectl status | grep -q '^disk.*ready$'
}

assert_right() { # NAME
	dd if="/mnt/$1" bs=1M status=none | cmp - "/images/$1"
}

mkdir /images /local /run
mount -t ext4 -o ro /dev/vda /images
mount -t ext4 /dev/vdb /local
vmcachefs /images /mnt -o config=/dev/null,state_dir=/local/state,cache_size=1M,guest_scan=off \
	-o "disk_cache=/local/tier,disk_cache_size=${size}M"
until is_ready; do
	sleep 0.1
done

if [ "$round" = 1 ]; then
	vmcachectl warm --disk /mnt/kept >/tmp/said 2>&1
	vmcachectl sync
else
	echo "The synced blocks come from the tier"
	assert_right kept
	[ "$(figure 'read_bytes_total.*source="storage"')" = 0 ]
	echo "The blocks that were being written are right"
	assert_right "new$((round - 1))"
fi

# The rate keeps the tier writing until the power goes.
if [ "$round" -le "$cuts" ]; then
	vmcachectl index "/mnt/new$round" >/tmp/said 2>&1
	vmcachectl sync
	vmcachectl set disk_cache_rate=2M
	before=$(figure disk_admitted_total)
	vmcachectl warm --disk "/mnt/new$round" >/tmp/said 2>&1 &
	until [ "$(figure disk_admitted_total)" -gt $((before + 512)) ]; do
		sleep 0.1
	done
	echo writing
	sleep 1000
fi
