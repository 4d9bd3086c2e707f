# shellcheck shell=bash
# Sourced by the tests with real guests. Adds to the system tests' harness.
# shellcheck source=../lib/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../lib/lib.sh"

vm=$root/scripts/vm
for program in qemu-system-x86_64 qemu-img cpio fincore; do
	command -v $program >/dev/null || skip "$program is not installed"
done

# In the background, because bash runs no trap until a foreground command has ended.
boot() { # BOOT_ARGUMENT...
	"$vm/boot" "$@" &
	track $!
	wait $! || fail "the guest failed"
}

page_cache_bytes() { # FILE
	fincore --bytes --noheadings --output RES "$1" | xargs
}

drop_pages() { # FILE
	sync "$1"
	dd if="$1" iflag=nocache count=0 status=none
}

# For an image whose guest has run exercise-disk, once it is no longer mounted: looks at it
# without vmcachefs.
assert_guest_wrote() { # IMAGE
	local raw=$work/check.raw recorded
	[[ $1 != *.qcow2 ]] || qemu-img check -q "$1" || fail "qemu-img check finds errors in $1"
	qemu-img convert -O raw "$1" "$raw"
	e2fsck -fn "$raw" >"$work/fsck.log" 2>&1 || fail "e2fsck: $(<"$work/fsck.log")"
	recorded=$(debugfs -R "cat written.md5" "$raw" 2>/dev/null)
	assert_eq "$(debugfs -R "cat written" "$raw" 2>/dev/null | md5sum | sed 's/-$/written/')" \
		"$recorded" "checksum of the guest's file"
	rm "$raw"
}

# Indexes two images on $loop, remounts, reads the first, and holds the second to 8% from storage.
# The kernel counts, and holes count for nothing.
assert_second_is_shared() { # FIRST SECOND CACHE_SIZE
	local name before share
	local -A allocated from_device
	for name in "$1" "$2"; do
		qemu-img convert -O raw "$images/$name" "$work/$name.expected"
		drop_pages "$images/$name"
		allocated[$name]=$(($(stat -c %b "$images/$name") * 512))
	done
	start_mount "cache_size=$3"
	ctl index "$mnt"
	stop_mount
	start_mount "cache_size=$3"

	for name in "$1" "$2"; do
		before=$(device_read_bytes)
		qemu-img compare -q -F raw "$mnt/$name" "$work/$name.expected" || fail "$name differs"
		from_device[$name]=$(($(device_read_bytes) - before))
		share=$((10000 * from_device[$name] / allocated[$name]))
		printf '%s: %d KiB allocated, %d KiB from the device (%d.%02d%%)\n' "$name" \
			$((allocated[$name] / 1024)) $((from_device[$name] / 1024)) \
			$((share / 100)) $((share % 100))
	done
	stop_mount
	assert_ge "${from_device[$1]}" $((allocated[$1] / 2)) "device reads for $1, with an empty cache"
	assert_le "${from_device[$2]}" $((allocated[$2] * 8 / 100)) "device reads for $2"

	# Sharing by offset alone must not be able to pass. A rebase stores the blocks that differ.
	qemu-img create -q -f qcow2 -o cluster_size=4k -b "$2.expected" -F raw "$work/difference"
	qemu-img rebase -b "$1.expected" -F raw "$work/difference"
	assert_ge "$(stat -c %s "$work/difference")" $((allocated[$2] / 2)) \
		"bytes in blocks that differ at the same offset"
}

# Takes the arguments of scripts/vm/inside, and shows what the scripts printed.
inside() { # [OPTION]... SERIES "$work/console" SCRIPT...
	"$vm/inside" "$@" &
	track $!
	wait $! || fail "the guest failed"
	tr -d '\r' <"$work/console"
}

# Runs inside/addresses*.sh. They need QEMU, and a module whose probe finds no symbol.
test_address_reports() { # SERIES
	local file files=()
	sed s/fuse_file_read_iter/fuse_file_none_iter/g "$("$vm/module" "$1")" >"$work/no_symbol.ko"
	for file in /usr/share/qemu/{qboot.rom,kvmvapic.bin} "$work/no_symbol.ko" \
		/usr/lib/x86_64-linux-gnu/qemu/accel-tcg-x86_64.so; do
		# Debian 13's QEMU has its emulator built in.
		[[ $file == *.so && ! -e $file ]] || files+=(-F "$file")
	done
	inside -P qemu-system-x86_64 "${files[@]}" -m 768 -t 400 "$1" "$work/console" \
		tests/vm/inside/addresses{,-qemu}.sh
}

# The same as `inside`, with the disk, modules and programs that inside/nfs-lib.sh needs.
inside_with_nfs() {
	mkfs.ext4 -q -b 4096 -I 256 "$work/export" 256M >/dev/null
	inside -d "$work/export" -M nfsd -M nfsv4 -M veth -P ip -P unshare -P nsenter -P flock "$@"
}
