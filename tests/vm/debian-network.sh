#!/bin/bash
# A Debian guest boots from a qcow2 on 1 ms network storage, unpacks and syncs a copy of its /usr,
# and powers off. Through a mount with default settings, its second run takes fewer round trips
# than with cache=none on the storage itself.
# Too slow for `make test`: run it by hand, as root, after `make test`.
. "$(dirname "$0")/lib.sh"
. "$root/tests/lib/network.sh"

debian=$("$vm/debian-images")
raw=$work/guest.raw tree=$work/tree archive=$work/usr.tar
mkdir "$tree"
mounts+=("$tree")
declare -A round_trips=()

# The archive is a disk of its own, outside the network, so that reading it gives the cache no hits.
make_images() {
	cp --sparse=always "$debian/first.raw" "$raw"
	mount -o loop "$raw" "$tree"
	tar -cf "$archive" -C "$tree" usr
	install -D -m 755 "$vm/guest/unpack" "$tree/test/run"
	cp "$vm/guest/run-test.service" "$tree/etc/systemd/system/"
	rm "$tree/etc/systemd/system/multi-user.target.wants/exercise-disk.service"
	ln -s ../run-test.service "$tree/etc/systemd/system/multi-user.target.wants/"
	umount "$tree"
	qemu-img convert -f raw -O qcow2 "$raw" "$server/mounted.qcow2"
	cp "$server/mounted.qcow2" "$server/direct.qcow2"
}

# Looks at the server's file, which neither warms the cache nor costs a round trip.
assert_unpacked() { # NAME
	qemu-img check -q "$server/$1" || fail "qemu-img check finds errors in $1"
	qemu-img convert -O raw "$server/$1" "$raw"
	e2fsck -fn "$raw" >"$work/fsck.log" 2>&1 || fail "e2fsck: $(<"$work/fsck.log")"
	mount -o loop,ro "$raw" "$tree"
	tar --compare -f "$archive" -C "$tree/unpacked" || fail "$1: the unpacked files differ"
	umount "$tree"
}

run_guest() { # RUN IMAGE [COMMAND_THAT_ENDS_THE_RUN]...
	local before began=$SECONDS name=${2##*/} counts
	before=$(network_counts)
	boot -m 512 -t 900 -a "root=/dev/vda rw" -d "$2" -d "$archive,readonly=on,cache=writeback" \
		"$debian" "$debian/initrd.img" "$work/console"
	"${@:3}"
	counts=$(round_trips_since "$before")
	echo "$name, $1 run: $((SECONDS - began)) s, $counts"
	grep -ao "the guest has sent .* writes" "$work/console"
	round_trips[$name]=$(gojq .round_trips <<<"$counts")
	assert_unpacked "$name"
}

network_filesystem "$images" 1000
make_images
echo "The archive has $(($(stat -c %s "$archive") / MiB)) MiB"
assert_ge "$(stat -c %s "$archive")" $((200 * MiB)) "the archive's size"

run_guest first "$images/direct.qcow2"
run_guest second "$images/direct.qcow2"
start_mount
run_guest first "$mnt/mounted.qcow2"
# Whatever the mount still sends after the guest has gone counts too.
run_guest second "$mnt/mounted.qcow2" stop_mount
assert_le "${round_trips[mounted.qcow2]}" $((${round_trips[direct.qcow2]} - 1)) \
	"round trips of the second run through the mount"
echo "passed"
