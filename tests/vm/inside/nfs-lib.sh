# shellcheck shell=bash
# Exports a disk with the kernel's NFS server, and mounts it from two clients, $here and $there.
# Each has vmcachefs on top, at $mnt and $other.
# shellcheck source=lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

export_directory=$work/export here=$images there=$work/there other=$work/other

# Answers in advance what the kernel would ask mountd, so that no NFS tools are needed.
serve_nfs() {
	local forever=2147483647 fsid=0x2000 no_subtree_check=0x400 address
	mkdir -p "$export_directory" /var/lib/nfs/v4recovery
	mount -t ext4 /dev/vda "$export_directory"
	mount -t nfsd nfsd /proc/fs/nfsd
	ip link set lo up
	echo "-3 +4" >/proc/fs/nfsd/versions
	echo 8 >/proc/fs/nfsd/threads
	echo Y >/proc/fs/nfsd/v4_end_grace
	for address in 10.0.{1..3}.2; do
		echo "nfsd $address $forever clients" >/proc/net/rpc/auth.unix.ip/channel
	done
	echo "clients $export_directory $forever $((fsid | no_subtree_check)) 65534 65534 0" \
		>/proc/net/rpc/nfsd.export/channel
	printf 'clients 1 \\x00000000 %s %s\n' $forever "$export_directory" >/proc/net/rpc/nfsd.fh/channel
}

# With a network and a name of its own, it shares no cache, lock or delegation with the other.
# Attributes are cached for longer than the test lasts, so that no timeout can hide a stale one.
mount_client() { # NUMBER DIRECTORY
	# shellcheck disable=SC2016
	unshare --net --uts bash -ec '
		hostname "client$1"
		ip link add wire type veth peer name "client$1" netns 1
		nsenter --net=/proc/1/ns/net ip address add "10.0.$1.1/24" dev "client$1"
		nsenter --net=/proc/1/ns/net ip link set "client$1" up
		ip address add "10.0.$1.2/24" dev wire
		ip link set wire up
		mount -t nfs4 -o "vers=4.2,addr=10.0.$1.1,clientaddr=10.0.$1.2,actimeo=3600" \
			"10.0.$1.1:/" "$2"
		touch "/run/client$1"
		mount --bind /proc/self/ns/net "/run/client$1"' - "$@"
}

start_other() {
	images=$there mnt=$other state=$work/other-state start_mount
}

mkdir "$there" "$other"
serve_nfs
mount_client 1 "$here"
mount_client 2 "$there"
mounts+=("$export_directory" "$here" "$there")
clients=(/proc/fs/nfsd/clients/*)
assert_eq ${#clients[@]} 2 "clients that the server knows"
start_mount
start_other
