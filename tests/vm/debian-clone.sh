#!/bin/bash
# While one Debian guest is up, its clone boots from that guest's RAM: with a cache of 16 MiB it
# needs at most 10% of the first one's storage reads.
# Too slow for `make test`: run it by hand, as root, after `make test` or `make run`.
. "$(dirname "$0")/lib.sh"

debian=$("$vm/debian-images")
loop_filesystem "$images" 2G 512 mkfs.ext4 -q -b 4096
for name in first clone; do
	cp --sparse=always "$debian/first.raw" "$images/$name"
	drop_pages "$images/$name"
done
start_mount cache_size=16M
ctl index "$mnt"
remount cache_size=16M

shows_login() { # CONSOLE PID
	! has_exited "$2" || fail "the guest ended before its login prompt"
	grep -aqs 'login:' "$1"
}

is_quiet() {
	local before
	before=$(status '.read_bytes | add')
	sleep 3
	status_is "(.read_bytes | add) == $before"
}

declare -A from_device
guests=()
for name in first clone; do
	before=$(device_read_bytes)
	# Unmasked, that service would empty the guest's page cache and power it off.
	"$vm/boot" -m 512 -t 900 -a "root=/dev/vda rw systemd.mask=exercise-disk.service" \
		-d "$mnt/$name" "$debian" "$debian/initrd.img" "$work/$name.console" -name $name &
	track $!
	guests+=($!)
	wait_until 400 shows_login "$work/$name.console" $!
	wait_until 60 is_quiet
	from_device[$name]=$(($(device_read_bytes) - before))
	echo "$name: $((from_device[$name] / KiB)) KiB from the device"
done
ctl status
kill "${guests[@]}"
wait "${guests[@]}" || true
stop_mount
assert_ge "${from_device[first]}" $((24 * MiB)) "device reads for the first, to outgrow the cache"
assert_le "${from_device[clone]}" $((from_device[first] / 10)) "device reads for the clone"
echo "passed"
