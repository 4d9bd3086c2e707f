# shellcheck shell=bash
# Disks that fail, stall and lose power. Sourced after lib.sh.
# shellcheck disable=SC2154

faults=$work/faults
mkdir "$faults"
declare -A server_of=()

# Serves FILE as FILE.disk; see tests/tools/faulty_disk.c.
power_on() { # FILE SEED
	[ -e "$1.disk" ] || mounts+=("$1.disk")
	: >"$1.disk"
	"$tools/faulty_disk" "$1" "$1.disk" "$faults" "$2" >"$1.lost" &
	server_of[$1]=$!
	track $!
	wait_until 10 test -s "$1.disk"
}

# Leaves the number of blocks that were lost in FILE.lost.
power_off() { # FILE
	wait_until 10 umount "$1.disk"
	wait "${server_of[$1]}" || fail "the disk's server exited with status $?"
}

# Puts $images on such a disk. With a journal, the first error would make it read-only.
faulty_images() { # SIZE [SECTOR_BYTES]
	truncate -s "$1" "$work/device"
	mkfs.ext4 -q -b 4096 -I 256 -O ^has_journal -e continue -E lazy_itable_init=0 "$work/device"
	power_on "$work/device" 0
	loop=$(losetup --find --show --sector-size "${2:-512}" "$work/device.disk") ||
		skip "no free loop device"
	loops+=("$loop")
	mount "$loop" "$images"
	mounts+=("$images")
}

begin_fault() { # read|write|flush|stall|slow
	: >"$faults/$1"
}

end_fault() { # NAME
	rm "$faults/$1"
}
