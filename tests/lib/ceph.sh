# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets them
# A one-node CephFS, in memory and without authentication. It listens on the loopback address, so
# source this after peer.sh or in another network namespace of the test's own.

for program in ceph ceph-mon ceph-osd ceph-mds ceph-fuse; do
	command -v $program >/dev/null || skip "$program is not installed"
done
ceph_directory=$work/ceph
export CEPH_CONF=$ceph_directory/ceph.conf

# Ceph's processes are not tracked, because they must outlive what is mounted above them.
run_ceph_daemon() { # COMMAND...
	setpriv --pdeathsig KILL "$@" -f &>>"$ceph_directory/$1.log" &
	disown
}

configure_ceph() { # FSID
	cat >"$CEPH_CONF" <<-END
		[global]
		fsid = $1
		mon host = v2:127.0.0.1:3300
		public addr = 127.0.0.1
		auth cluster required = none
		auth service required = none
		auth client required = none
		keyring = /dev/null
		ms mon client mode = crc
		run dir = $ceph_directory
		crash dir = $ceph_directory
		admin socket = ""
		log file = ""
		mon cluster log file = ""
		mon data = $ceph_directory/mon
		mon data avail crit = 0
		paxos propose interval = 0.01
		osd data = $ceph_directory/osd
		mds data = $ceph_directory
		osd objectstore = memstore
		osd class update on start = false
		osd crush chooseleaf type = 0
		osd pool default size = 1
		osd pool default pg autoscale mode = off
		mds beacon interval = 0.5
		mds beacon grace = 600
	END
}

cephfs_is_active() {
	[[ $(ceph --connect-timeout 30 mds stat) == *up:active* ]]
}

start_cephfs() {
	local fsid
	fsid=$(</proc/sys/kernel/random/uuid)
	mkdir "$ceph_directory"
	memory_filesystem "$ceph_directory" tmpfs
	mkdir "$ceph_directory/osd"
	configure_ceph "$fsid"
	{
		monmaptool --create --fsid "$fsid" --addv a '[v2:127.0.0.1:3300]' "$ceph_directory/monmap"
		ceph-mon --mkfs -i a --monmap "$ceph_directory/monmap"
		run_ceph_daemon ceph-mon -i a
		ceph --connect-timeout 60 <<-END
			osd new $fsid 0
			osd pool create data 4
			osd pool create metadata 1
			fs new images metadata data
		END
		ceph-osd --mkfs -i 0 --osd-uuid "$fsid"
	} &>"$ceph_directory/setup.log" || fail "Ceph did not start: $(<"$ceph_directory/setup.log")"
	run_ceph_daemon ceph-osd -i 0
	run_ceph_daemon ceph-mds -i a
	wait_until 60 cephfs_is_active
}

is_ceph_client() { # DIRECTORY
	[ "$(findmnt -n -o FSTYPE --mountpoint "$1")" = fuse.ceph-fuse ]
}

# Each call starts another client, with its own session, caches and locks.
mount_cephfs() { # DIRECTORY
	mkdir -p "$1"
	run_ceph_daemon ceph-fuse "$1"
	mounts+=("$1")
	wait_until 60 is_ceph_client "$1"
}
