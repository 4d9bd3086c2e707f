#!/bin/bash
# Migrates a running guest between two libvirt daemons that share a GlusterFS volume, and checks what
# docs/guide/libvirt.md says about that: when libvirt refuses, who owns the images afterwards, and
# that the guest reads only right bytes. This is too slow for `make test`, so run it by hand, as root.
. "$(dirname "$0")/lib/libvirt.sh"

# The same directory as the hosts and the server see it.
pool=$images/pool stored=$brick/pool
separate_path=$mnt
no_relabel="<seclabel model='dac' relabel='no'/>"
refusal="Unsafe migration: Migration without shared storage is unsafe"

step() { # TITLE
	echo "[$SECONDS s] $1"
}

create_guest() { # DIRECTORY OWNER [CACHE_MODE [SECLABEL]]
	host=1 directory=$1
	on 1 rm -f "$directory"/{disk.raw,disk.qcow2,overlay}
	on 1 qemu-img create -q -f raw "$directory/disk.raw" 1G
	on 1 qemu-img create -q -f qcow2 -o cluster_size=4k "$directory/disk.qcow2" 1G
	on 1 chown "$2" "$directory"/disk.{raw,qcow2}
	on 1 chmod 600 "$directory"/disk.{raw,qcow2}
	guest_xml "$directory" "${3:-none}" "${4:-}" >"$work/guest.xml"
	virsh_on 1 create "$work/guest.xml"
}

run_guest() { # DIRECTORY OWNER [CACHE_MODE [SECLABEL]]
	create_guest "$@"
	wait_until $step_timeout has_grown_past "$stored" "$MiB"
	assert_runs_on 1
}

assert_runs_on() { # HOST
	local pid
	host=$1
	assert_eq "$(virsh_on "$host" domstate churn)" running "the guest on host $host"
	assert_eq "$(virsh_on $((3 - host)) list --name)" "" "guests on the other host"
	pid=$(on "$host" cat /run/libvirt/qemu/churn.pid)
	assert_eq "$(on "$host" stat -c %u:%g "/proc/$pid")" $qemu_user "QEMU's user"
	await_whole_pass
}

assert_owner() { # OWNER WHEN [NAME]
	local name
	for name in ${3:-disk.raw disk.qcow2}; do
		assert_eq "$(stat -c %u:%g "$stored/$name")" "$1" "the owner of $name $2"
	done
}

# Fails unless both hosts see the bytes that the server has. A client may keep a file's size for a
# second, hence the wait.
end_guest() {
	local number name
	virsh_on "$host" destroy churn
	has_passed 0
	for name in disk.raw disk.qcow2; do
		for number in 1 2; do
			wait_until 10 on $number cmp -s -n $((64 * MiB)) {"$directory","$stored"}/$name
		done
	done
	qemu-img check -q "$stored/disk.qcow2" || fail "qemu-img check finds errors"
}

virsh_migrate() { # [FLAG]
	virsh_on "$host" migrate --live "$@" churn "qemu+tcp://host$((3 - host))/system"
}

migrate_guest() { # [FLAG]
	virsh_migrate "$@"
	has_passed 0
	assert_runs_on $((3 - host))
	migrations=$((migrations + 1))
}

assert_refused() {
	assert_fails "$refusal" virsh_migrate
	assert_runs_on "$host"
}

is_cached_on() { # HOST NAME: its first MiB
	local before
	before=$(status_on "$1" '.read_bytes | .cache + .zero')
	on "$1" qemu-io -f raw -r -U -t none -c "read -q 0 1M" "$directory/$2" || fail "cannot read $2"
	[ "$(status_on "$1" '.read_bytes | .cache + .zero')" -ge $((before + MiB)) ]
}

# The trap is that the target has cached blocks which the guest overwrites before it moves.
migrate_to_warm_cache() { # [FLAG]
	local source=$host target=$((3 - host)) name voided
	if [ -v "vmcachefs_pid[target]" ]; then
		virsh_on "$source" suspend churn
		for name in disk.raw disk.qcow2; do
			wait_until 20 is_cached_on $target $name
		done
		voided=$(status_on $target .index.voided)
		virsh_on "$source" resume churn
		await_whole_pass
	fi
	migrate_guest "$@"
	[ ! -v voided ] ||
		assert_ge "$(status_on $target .index.voided)" $((voided + 2)) "invalidations on the target"
}

there_and_back() { # [FLAG]
	for _ in there back; do
		migrate_to_warm_cache "$@"
		assert_owner $qemu_user "after the migration to host $host"
	done
}

# Puts an overlay on the raw disk.
snapshot() { # SECLABEL [FLAG]
	cat >"$work/snapshot.xml" <<-END
		<domainsnapshot><disks>
		<disk name='vda'><source file='$directory/overlay'>$1</source></disk>
		<disk name='vdb' snapshot='no'/>
		</disks></domainsnapshot>
	END
	virsh_on "$host" snapshot-create churn "$work/snapshot.xml" --disk-only --no-metadata "${@:2}"
}

assert_own_overlay_works() { # SECLABEL
	on "$host" qemu-img create -q -f qcow2 -u -F raw -b disk.raw "$directory/overlay" 1G
	on "$host" chown $qemu_user "$directory/overlay"
	snapshot "$1" --reuse-external
	migrate_guest --unsafe
	assert_owner $qemu_user "after the migration" overlay
	end_guest
	qemu-img check -q "$stored/overlay" || fail "qemu-img check finds errors in the overlay"
}

migrations=0
start_hosts
# Without vmcachefs, the target would go by the size that the qcow2 had up to a second ago.
mount_volume --attribute-timeout=0
start_libvirt
on 1 mkdir "$pool"
ln -s host1/log/serial "$work/serial-1"
ln -s host2/log/serial "$work/serial-2"
for program in libvirtd qemu-system-x86_64 glusterfs; do
	$program --version | sed -n 1p
done

step "Without vmcachefs, libvirt migrates and leaves the images to QEMU's user"
run_guest "$pool" 0:0
there_and_back

step "Under a mount in place it refuses, even for a guest that was already running"
start_mounts "$pool" "$pool"
assert_refused
echo "$message"
end_guest
stop_mounts

step "With --unsafe alone, the source takes the images from the running guest"
mount_volume
start_mounts "$pool" "$pool"
run_guest "$pool" 0:0
assert_owner $qemu_user "after the start"
migrate_to_warm_cache --unsafe
assert_owner 0:0 "after the migration"
assert_fails "disk.raw.*Permission denied" snapshot ""
echo "$message"
end_guest

step "The source gives them to root even if they were QEMU's before"
run_guest "$pool" $qemu_user
migrate_to_warm_cache --unsafe
assert_owner 0:0 "after the migration"
end_guest

step "The source also does so if libvirt does not remember their owner"
start_libvirt "remember_owner = 0"
run_guest "$pool" $qemu_user
migrate_to_warm_cache --unsafe
assert_owner 0:0 "after the migration"
end_guest
start_libvirt

step "With relabel='no', QEMU cannot open root's images"
assert_fails "disk.*Permission denied" create_guest "$pool" 0:0 none "$no_relabel"

for mode in none directsync writethrough writeback unsafe; do
	step "With relabel='no' and cache='$mode', libvirt refuses, and --unsafe works"
	run_guest "$pool" $qemu_user $mode "$no_relabel"
	assert_refused
	there_and_back --unsafe
	end_guest
	assert_owner $qemu_user "after the guest's end"
done

step "A snapshot's overlay does not inherit relabel='no'"
run_guest "$pool" $qemu_user none "$no_relabel"
snapshot ""
assert_owner $qemu_user "after the snapshot" overlay
migrate_guest --unsafe
assert_owner 0:0 "after the migration" overlay
end_guest

step "An overlay that is made beforehand and has its own relabel='no' keeps its owner"
run_guest "$pool" $qemu_user none "$no_relabel"
assert_own_overlay_works "$no_relabel"

step "dynamic_ownership = 0 works like relabel='no', also for a guest that was already running"
run_guest "$pool" 0:0
start_libvirt "dynamic_ownership = 0"
assert_refused
there_and_back --unsafe
end_guest
assert_owner $qemu_user "after the guest's end"
assert_fails "disk.*Permission denied" create_guest "$pool" 0:0

step "With dynamic_ownership = 0, a snapshot needs an overlay that is made beforehand"
run_guest "$pool" $qemu_user
assert_fails "overlay.*Permission denied" snapshot ""
assert_own_overlay_works ""

start_libvirt "shared_filesystems = [ \"$pool\" ]"
run_guest "$pool" 0:0
if grep -q shared_filesystems /usr/lib/*/libvirt/connection-driver/libvirt_driver_qemu.so; then
	step "With shared_filesystems, libvirt needs no flag and leaves the images to QEMU's user"
	there_and_back
	snapshot ""
	migrate_guest
	assert_owner $qemu_user "after the migration" overlay
else
	step "This libvirt ignores shared_filesystems"
	assert_refused
fi
end_guest
start_libvirt
stop_mounts

step "On a mount at a separate path, libvirt refuses, and --unsafe works"
start_mounts "$pool" "$separate_path"
run_guest "$separate_path" $qemu_user none "$no_relabel"
assert_refused
there_and_back --unsafe
end_guest
stop_mounts

step "A mount in place on GlusterFS's own mount point needs no flag and no setting"
start_mounts "$images" "$images"
[[ $(on 1 "$bin/vmcachectl" -m "$mnt" doctor) != *"refuses to migrate"* ]] || fail "doctor says otherwise"
run_guest "$pool" 0:0
there_and_back
end_guest
stop_mounts

step "GlusterFS's cache of attributes does not hide the last writes of an image's previous owner"
gluster_does volume set images performance.stat-prefetch on
gluster_does volume set images performance.md-cache-timeout 60
mount_volume
start_mounts "$images" "$images"
from=/proc/${init_pid[1]}/root$images/handed to=/proc/${init_pid[2]}/root$images/handed
qemu-img create -q -f raw "$from" 2M
io "-f raw -t none" "$from" "write -P 1 0 2M" flush
hold target -f raw -t none -r -U "$to"
has_cached() {
	order target "read -P 1 0 2M"
	status_on 2 ".read_bytes.cache >= 2 * $MiB" >/dev/null
}
wait_until 30 has_cached
io "-f raw -t none" "$from" "write -P 2 0 2M" flush
io "-f raw -t none" "$to" "read -P 2 0 2M"
release target
stop_mounts
step "passed, with $migrations migrations"
