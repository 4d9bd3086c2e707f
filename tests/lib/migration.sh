# shellcheck shell=bash
# Sourced in place of qemu.sh. Moves a running guest, tools/churn, from one QEMU to the next.
# It has two disks, disk.raw and disk.qcow2, and stops at the first wrong byte.
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "${BASH_SOURCE[0]}")/qemu.sh"

command -v qemu-system-x86_64 >/dev/null || skip "qemu-system-x86_64 is not installed"
qemu_options=() step_timeout=60
host=0 # the number of the QEMU that runs the guest
qemu_pid=() monitor_input=() monitor_output=()

monitor() { # HOST COMMAND [JSON_ARGUMENTS]: sets $reply
	echo "{\"execute\": \"$2\"${3:+, \"arguments\": $3}}" >&"${monitor_input[$1]}"
	while read -r -t $step_timeout -u "${monitor_output[$1]}" reply; do
		[[ $reply != '{"error"'* ]] || fail "QEMU $1: $2: $reply"
		[[ $reply != '{"return"'* ]] || return 0
	done
	fail "QEMU $1 ended or hung in $2"
}

start_qemu() { # HOST DIRECTORY [QEMU_ARGUMENT]...
	local format slot=4 disks=() input output
	for format in raw qcow2; do
		disks+=(-drive "if=none,id=$format,format=$format,file=$2/disk.$format,cache=none,aio=native"
			-device "virtio-blk-pci,drive=$format,addr=$((slot++)),werror=report")
	done
	mkfifo "$work/monitor-$1".{in,out}
	# Without KVM, QEMU before 9.0 can miss a guest's writes to its RAM during a migration, if the
	# RAM's size is a multiple of 256 KiB and so takes the fast way of collecting dirty pages.
	qemu-system-x86_64 -nodefaults -no-user-config -display none -nic none -no-reboot -m 8200k \
		-accel tcg,tb-size=8 -cpu qemu32,-apic -bios qboot.rom -kernel "$tools/churn" \
		"${qemu_options[@]}" \
		-serial "file:$work/serial-$1" -qmp stdio "${disks[@]}" "${@:3}" \
		<"$work/monitor-$1.in" >"$work/monitor-$1.out" &
	track $!
	qemu_pid[$1]=$!
	exec {input}>"$work/monitor-$1.in" {output}<"$work/monitor-$1.out"
	monitor_input[$1]=$input monitor_output[$1]=$output
	monitor "$1" qmp_capabilities
}

stop_qemu() { # HOST
	monitor "$1" quit
	wait "${qemu_pid[$1]}" || fail "QEMU $1 exited with status $?"
	has_passed 0 "$1"
}

has_passed() { # TIMES [HOST]
	local lines
	mapfile -t lines <"$work/serial-${2:-$host}"
	[[ ${lines[*]} != *FAIL* ]] || fail "on QEMU ${2:-$host} the guest says: ${lines[-1]}"
	[ ${#lines[@]} -ge "$1" ]
}

# The first pass may have begun earlier, so only the second is sure to have read everything.
await_whole_pass() {
	wait_until $step_timeout has_passed $(($(wc -l <"$work/serial-$host") + 2))
}

has_migrated() { # HOST
	monitor "$1" query-migrate
	[[ $reply != *'"failed"'* ]] || fail "QEMU $1: $reply"
	[[ $reply == *'"status": "completed"'* ]]
}

qcow2_size() { # DIRECTORY
	stat --cached=never -c %s "$1/disk.qcow2"
}

has_grown_past() { # DIRECTORY BYTES
	has_passed 0 && [ "$(qcow2_size "$1")" -gt "$2" ]
}

start_guest() { # DIRECTORY
	qemu-img create -q -f raw "$1/disk.raw" 1G
	qemu-img create -q -f qcow2 -o cluster_size=4k "$1/disk.qcow2" 1G
	start_qemu $host "$1"
	wait_until $step_timeout has_grown_past "$1" "$MiB"
}

# Sets the trap: the target has the disks open, and has cached what the guest is about to overwrite.
prepare_target() { # DIRECTORY
	local name
	start_qemu $((host + 1)) "$1" -incoming "unix:$work/incoming-$host"
	[ -v "daemon_of[$1]" ] || return 0
	monitor $host stop
	for name in disk.raw disk.qcow2; do
		mnt=$1 warm "$1/$name" 1
	done
	monitor $host cont
}

migrate() { # FROM_DIRECTORY TO_DIRECTORY
	local source=$host
	prepare_target "$2"
	wait_until $step_timeout has_grown_past "$1" $(($(qcow2_size "$1") + 64 * KiB))
	monitor $source migrate "{\"uri\": \"unix:$work/incoming-$source\"}"
	wait_until $step_timeout has_migrated $source
	host=$((host + 1))
	await_whole_pass
	stop_qemu $source
	echo "migrated to ${2##*/}: the qcow2 has $(qcow2_size "$2") bytes"
}

# There and back between two mounts, and at last to the files themselves, so that the guest also
# checks what they hold without vmcachefs.
migrate_around() { # MOUNT OTHER_MOUNT IMAGE_DIRECTORY ROUNDS
	local round point name
	start_guest "$1"
	for ((round = 0; round < $4; round++)); do
		migrate "$1" "$2"
		migrate "$2" "$1"
	done
	migrate "$1" "$3"
	stop_qemu $host
	qemu-img check -q "$3/disk.qcow2" || fail "qemu-img check finds errors"
	for point in "$1" "$2"; do
		mnt=$point status_is '.index.voided >= 2 and .index.stale == 0' ||
			fail "${point##*/}: $(mnt=$point status '.index | tojson')"
		for name in disk.raw disk.qcow2; do
			cmp -n $((16 * MiB)) "$point/$name" "$3/$name" || fail "$point/$name differs"
		done
	done
}
