# shellcheck shell=bash
# Sourced first, in place of migration.sh. Hosts 1 and 2 run libvirt, and host 3 serves them a
# GlusterFS volume, which each mounts on $images. The server keeps the volume's files in $brick.
#
# A host is a set of namespaces, and ends with its first process. It sees no cgroups and few devices,
# and cannot write the kernel's settings. The network that joins the hosts leads nowhere else.
if [ "${VMCACHEFS_ISOLATED:-}" != $$ ] && [ "$(id -u)" = 0 ]; then
	VMCACHEFS_ISOLATED=$$ exec unshare --net bash "$0" "$@"
fi
# shellcheck source=tests/lib/migration.sh
. "$(dirname "${BASH_SOURCE[0]}")/migration.sh"

for program in libvirtd virtlogd virsh glusterd glusterfs; do
	command -v $program >/dev/null || skip "$program is not installed"
done
brick=$work/brick qemu_user=64055:64055
unshare_pid=() init_pid=() libvirtd_pid=() vmcachefs_pid=()
before_cleanup=stop_hosts

on() { # HOST COMMAND...
	timeout -k 5 $step_timeout nsenter --target "${init_pid[$1]}" --all "${@:2}"
}

# Leaves in $! a process that ends with the command, and has its status.
spawn_on() { # HOST COMMAND...
	nsenter --target "${init_pid[$1]}" --all "${@:2}" </dev/null &>>"$work/host$1/log/${2##*/}.log" &
}

# Runs as the host's first process.
run_init() { # HOST DIRECTORY
	local point device
	hostname "host$1"
	# Our copies of other tests' mounts would keep those alive.
	findmnt -n -r -o TARGET,FSTYPE | awk '/vmcachefs-test\.| fuse\.vmcachefs$/ { print $1 }' |
		while read -r point; do umount -l -c "$(printf %b "$point")" || true; done
	umount -l /sys
	mount -t sysfs -o ro none /sys
	mount --bind -o ro /proc/sys /proc/sys
	for point in /run /tmp /var/lib /var/cache; do
		[[ $2 == "$point"/* ]] || mount -t tmpfs -o mode=755 none $point
	done
	mkdir -p /run/dev/{pts,shm}
	for device in null zero full random urandom fuse; do
		cp -a /dev/$device /run/dev/
	done
	ln -s /proc/self/fd /run/dev/fd
	ln -s pts/ptmx /run/dev/ptmx
	mount --bind /run/dev /run/dev
	umount -l /dev
	mount --bind /run/dev /dev
	mount -t devpts -o ptmxmode=666 none /dev/pts
	mount --bind "$2/log" /var/log
	mount --bind "$2/libvirt" /etc/libvirt
	for point in hosts passwd group; do
		mount --bind "$2/$point" /etc/$point
	done
	# libvirt marks its notes on a file's owner with the boot time, which no two real hosts share.
	echo "[2] [00000] [~~  ] [reboot] [~] [] [0.0.0.0] [2020-01-0$1T00:00:00,000000+00:00]" |
		utmpdump -r >/run/utmp
	touch "$2/ready"
	# A shell that waits also reaps the orphans, and libvirt waits until QEMU has been reaped.
	sleep infinity &
	wait
}

start_host() { # HOST
	local directory=$work/host$1
	mkdir -p "$directory"/{log/{libvirt,glusterfs},libvirt}
	printf '%s\n' "127.0.0.1 localhost" "10.0.0."{"1 host1","2 host2","3 host3"} >"$directory/hosts"
	printf '%s\n' root:x:0:0::/:/bin/sh "libvirt-qemu:x:$qemu_user::/:/bin/false" >"$directory/passwd"
	printf '%s\n' root:x:0: "libvirt-qemu:x:${qemu_user#*:}:" >"$directory/group"
	setpriv --pdeathsig KILL unshare --mount --uts --ipc --net --pid --kill-child --mount-proc \
		bash -ec "$(declare -f run_init); run_init \"\$@\"" init "$1" "$directory" \
		&>"$directory/log/init.log" &
	unshare_pid[$1]=$!
	wait_until 30 test -e "$directory/ready"
	init_pid[$1]=$(pgrep -P "${unshare_pid[$1]}")
	ip link add "port$1" type veth peer name eth0 netns "${init_pid[$1]}"
	ip link set "port$1" master switch up
	printf '%s\n' "address add 10.0.0.$1/24 dev eth0" "link set "{lo,eth0}" up" | on "$1" ip -batch -
}

# shellcheck disable=SC2154 # cleanup sets $result
stop_hosts() {
	local number
	if [ "$result" != 0 ]; then
		tail -n 5 "$work"/host?/log/{init,libvirtd,vmcachefs}.log >&2 2>/dev/null
	fi
	# The server goes last, since a client that is closing its files waits for it.
	for number in "${!unshare_pid[@]}"; do
		kill -KILL "${init_pid[number]:-${unshare_pid[number]}}"
		await_exit 30 "${unshare_pid[number]}"
	done 2>/dev/null
	# Otherwise the shell reports each of the hosts' processes as killed.
	disown -a
}

gluster_does() { # ARGUMENT...
	on 3 gluster --mode=script "$@" >"$work/gluster.log" 2>&1
}

start_hosts() {
	local number option
	ip link add switch up type bridge
	for number in 1 2 3; do
		start_host $number
	done
	spawn_on 3 glusterd --no-daemon
	wait_until $step_timeout gluster_does volume list
	gluster_does volume create images "host3:$brick" force || fail "$(<"$work/gluster.log")"
	# The first two are among GlusterFS's own settings for VM images. The third turns off the
	# client's cache of attributes, with which even a plain QEMU can find a file too short.
	for option in strict-o-direct=on quick-read=off stat-prefetch=off; do
		gluster_does volume set images "performance.${option%=*}" "${option#*=}" ||
			fail "$(<"$work/gluster.log")"
	done
	gluster_does volume start images || fail "$(<"$work/gluster.log")"
	for number in 1 2; do
		on $number install -D -m 644 "$tools/churn" /var/lib/libvirt/boot/churn
		on $number virtlogd --daemon
		printf '%s\n' "host_uuid = \"$(</proc/sys/kernel/random/uuid)\"" 'listen_tls = 0' \
			'listen_tcp = 1' 'auth_tcp = "none"' 'auth_unix_rw = "none"' \
			>"$work/host$number/libvirt/libvirtd.conf"
	done
}

# Mounts the volume on both hosts, in place of an earlier mount.
mount_volume() { # [GLUSTERFS_OPTION]
	local number
	for number in 1 2; do
		! on $number mountpoint -q "$images" || wait_until 10 on $number umount "$images"
		on $number glusterfs --volfile-server=host3 --volfile-id=images "$@" "$images"
	done
}

virsh_on() { # HOST ARGUMENT...
	on "$1" virsh --quiet --connect qemu:///system "${@:2}"
}

libvirt_answers() { # HOST
	kill -0 "${libvirtd_pid[$1]}" 2>/dev/null || fail "host $1's libvirtd exited at start"
	virsh_on "$1" list &>/dev/null
}

# Starts or restarts both daemons. Guests keep running.
start_libvirt() { # [LINE_OF_QEMU_CONF]...
	local number
	for number in 1 2; do
		if [ -v "libvirtd_pid[number]" ]; then
			pkill -P "${libvirtd_pid[number]}"
			await_exit $step_timeout "${libvirtd_pid[number]}" || fail "libvirtd does not stop"
		fi
		printf '%s\n' 'security_driver = "none"' 'cgroup_controllers = []' "$@" \
			>"$work/host$number/libvirt/qemu.conf"
		spawn_on $number libvirtd --listen
		libvirtd_pid[number]=$!
	done
	for number in 1 2; do
		wait_until $step_timeout libvirt_answers $number
	done
}

status_on() { # HOST JQ_FILTER
	on "$1" "$bin/vmcachectl" -m "$mnt" status --json | gojq -er "$2"
}

vmcachefs_answers() { # HOST
	kill -0 "${vmcachefs_pid[$1]}" 2>/dev/null || fail "host $1's vmcachefs exited at start"
	status_on "$1" .pid &>/dev/null
}

# Mounts vmcachefs on both hosts, and sets $mnt.
start_mounts() { # IMAGE_DIRECTORY MOUNT_POINT
	local number
	mnt=$2
	for number in 1 2; do
		spawn_on $number "$bin/vmcachefs" -f "$1" "$mnt" \
			-o "config=/dev/null,state_dir=$(mktemp -d "$work/host$number/state.XXXXXX")"
		vmcachefs_pid[number]=$!
		wait_until 30 vmcachefs_answers $number
	done
}

stop_mounts() {
	local number
	for number in 1 2; do
		assert_eq "$(status_on $number '.index.stale + .storage_errors')" 0 "host $number's troubles"
		wait_until 10 on $number umount "$mnt"
		await_exit 30 "${vmcachefs_pid[number]}" || fail "host $number's vmcachefs does not exit"
		wait "${vmcachefs_pid[number]}" || fail "host $number's vmcachefs exited with status $?"
	done
	vmcachefs_pid=()
}

# libvirt rounds the size of RAM up to whole MiB, so QEMU's own arguments give the guest the odd size
# that start_qemu explains.
guest_xml() { # DIRECTORY CACHE_MODE SECLABEL
	local format slot=4 name=(vda vdb)
	cat <<-END
		<domain type='qemu' xmlns:qemu='http://libvirt.org/schemas/domain/qemu/1.0'>
		<name>churn</name>
		<memory unit='MiB'>9</memory>
		<os>
		<type arch='x86_64' machine='pc'>hvm</type>
		<loader type='rom'>/usr/share/qemu/qboot.rom</loader>
		<kernel>/var/lib/libvirt/boot/churn</kernel>
		</os>
		<cpu><model>qemu32</model><feature policy='disable' name='apic'/></cpu>
		<on_reboot>destroy</on_reboot>
		<qemu:commandline>
		<qemu:arg value='-object'/><qemu:arg value='memory-backend-ram,id=odd,size=8200k'/>
		<qemu:arg value='-machine'/><qemu:arg value='memory-backend=odd'/>
		<qemu:arg value='-m'/><qemu:arg value='8200k'/>
		</qemu:commandline>
		<devices>
		<controller type='usb' model='none'/>
		<memballoon model='none'/>
		<serial type='file'><source path='/var/log/serial'/></serial>
	END
	for format in raw qcow2; do
		cat <<-END
			<disk type='file' device='disk'>
			<driver name='qemu' type='$format' cache='$2' io='threads' error_policy='report'/>
			<source file='$1/disk.$format'>$3</source>
			<target dev='${name[slot - 4]}' bus='virtio'/>
			<address type='pci' slot='$slot'/>
			</disk>
		END
		slot=$((slot + 1))
	done
	echo "</devices></domain>"
}
