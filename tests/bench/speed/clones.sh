# shellcheck shell=bash
# Sourced in place of lib.sh. Boots Debian clones together, as far as multi-user.target.
. "$(dirname "$0")/lib.sh"
. "$root/tests/lib/memory.sh"

ROUNDS=${BOOT_ROUNDS:-1} count=${GUESTS:-8}
settings=cache_size=${BOOT_CACHE:-20M}${OPTIONS:+,$OPTIONS}
debian=$("$root/scripts/vm/debian-images")

command_line=(
	root=/dev/vda rw systemd.show_status=1
	# It would read every program, and power off.
	systemd.mask=exercise-disk.service
	# Emulated guests that share a core are slow enough for systemd to give up on them.
	systemd.mask=serial-getty@ttyS0.service systemd.default_timeout_start_sec=1200
	# These only save emulation.
	mitigations=off cryptomgr.notests
)

# Reflinks make clones at once. Each still has a page cache of its own, and reads for itself.
loop_filesystem "$images" 16G 512 mkfs.xfs -q -K -m reflink=1
losetup --direct-io=on "$loop"
cp --sparse=always "$debian/first.raw" "$images/base"

has_booted() { # CONSOLE PID
	kill -0 "$2" 2>/dev/null || fail "a guest ended before it had booted"
	grep -aqs 'Reached target.*[Mm]ulti-[Uu]ser' "$1"
}

memory_bytes() {
	local daemons=0 worker
	if [ -v "daemon_of[$mnt]" ]; then
		find_worker
		daemons=$(($(resident_bytes "$worker" "${daemon_of[$mnt]}") + $(status .index.resident_bytes)))
	fi
	fincore --bytes --noheadings --output RES "$images"/* |
		awk -v sum=$daemons '{ sum += $1 } END { printf "%.0f\n", sum }'
}

# Makes new clones, and sets $drives.
prepare() { # CONTENDER
	local i
	drives=()
	for ((i = 0; i < count; i++)); do
		if [ "$1" = overlays ]; then
			qemu-img create -q -f qcow2 -b base -F raw "$images/clone$i.qcow2"
		else
			cp --reflink "$images/base" "$images/clone$i"
		fi
		case $1 in
		one-guest) drives=("$images/clone0,cache=none") ;;
		page-cache) drives+=("$images/clone$i,cache=writeback") ;;
		overlays) drives+=("$images/clone$i.qcow2,cache=writeback") ;;
		vmcachefs) drives+=("$mnt/clone$i,cache=none") ;;
		esac
	done
	drop_pages "$images"/*
	[ "$1" = vmcachefs ] || return 0
	rm -rf "$state"
	start_mount
	ctl index "${drives[@]%,*}" >/dev/null
	stop_mount
	drop_pages "$state"/*.mdb
	start_mount "$settings"
}

# Boots the guests of $drives, records a sample, and kills them.
boot_guests() { # WORK CONTENDER
	local guests=() before began i
	before=$(storage_bytes) began=$SECONDS
	for i in "${!drives[@]}"; do
		rm -f "$work/console$i"
		"$root/scripts/vm/boot" -m 512 -t 1200 -d "${drives[i]}" -a "${command_line[*]}" \
			"$debian" "$debian/initrd.img" "$work/console$i" -name "clone$i" \
			2>>"$work/daemon.log" &
		track $!
		guests+=($!)
	done
	for i in "${!guests[@]}"; do
		wait_until 1200 has_booted "$work/console$i" "${guests[i]}"
	done
	record "$@" "{ guests: ${#guests[@]}, seconds: $((SECONDS - began)),
		storage_mib: ($(($(storage_bytes) - before)) / $MiB), memory_mib: ($(memory_bytes) / $MiB) }"
	echo "$2: booted in $((SECONDS - began)) s"
	kill "${guests[@]}"
	wait "${guests[@]}" || true
}
