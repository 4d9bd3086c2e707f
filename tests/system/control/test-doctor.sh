#!/bin/bash
# `doctor` passes a sound host, and names each fault with its remedy.
own_mounts=yes
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/doctor.sh
. "$root/tests/lib/doctor.sh"

certify() { # HOST DAYS
	openssl req -new -key "$work/pki/127.0.1.$1/key.pem" -subj /CN=host -addext "subjectAltName=IP:127.0.1.$1" |
		openssl x509 -req -CA "$work/pki/ca.pem" -CAkey "$work/pki/ca-key.pem" -days "$2" \
			-copy_extensions copy -out "$work/pki/127.0.1.$1/cert.pem" 2>/dev/null
	# OpenSSL 3.5 refuses a negative number of days, so 0 stands for a certificate that has expired.
	[ "$2" != 0 ] || sleep 1.1
	reload "$1"
}

random_file "$images/disk" 1
assert_finds note mount "nothing is mounted"
assert_finds ok images "takes O_DIRECT" "$images"
assert_finds failure images "No such file.*storage is mounted" "$work/missing"
mkdir "$work/ram"
memory_filesystem "$work/ram" ramfs
touch "$work/ram/disk"
assert_finds warning images "refuses O_DIRECT" "$work/ram"

# These mounts are in this test's namespace alone.
mount --bind "$images" /dev
assert_finds failure fuse "No such file.*modprobe fuse"
assert_finds note module "not loaded.*modprobe vmcache_scrubber"
umount /dev
memory_filesystem /sys/kernel/mm tmpfs
mkdir /sys/kernel/mm/ksm
echo 0 >/sys/kernel/mm/ksm/run
assert_finds note ksm "echo 1"
echo 1 >/sys/kernel/mm/ksm/run
assert_finds ok ksm runs
umount /sys/kernel/mm
unset 'mounts[-1]'

cluster 2
start_peerd 1
start_peerd 2
mkdir "$work/host1/state"
memory_filesystem "$work/host1/state" tmpfs size=100M
mount_host 1
mnt=$work/host1/mnt
wait_connected 1
wait_attached 1
for check in fuse mount images state peers tls; do
	assert_finds ok $check .
done
grep -q '^ok  *peers  *1 up' <<<"$("$bin/vmcachectl" doctor)" || fail "the plain form lacks the peers"

# Only a disk of the mount with another mode than aio=threads is named, however its options are written.
touch "$images/"{a,b,c,d,"e,f"} "$work/elsewhere"
native=cache.direct=on,aio=native
(
	cd "$mnt"
	exec qemu-system-x86_64 -S -nodefaults -no-user-config -display none -nic none -m 8 \
		-drive "if=none,format=raw,file=$mnt/a,$native" \
		-drive "if=none,format=raw,file=$mnt/d,cache=none,aio=threads" \
		-drive "if=none,format=raw,file=$work/elsewhere,$native" \
		-blockdev "raw,node-name=b,file.driver=file,file.filename=b,file.cache.direct=on,file.aio=io_uring" \
		-blockdev '{"driver":"file","node-name":"c","filename":"c","aio":"native","cache":{"direct":true}}' \
		-blockdev "file,node-name=e,filename=e,,f,$native"
) &
qemu=$!
track $qemu
wait_until 30 status_is '.images | any(.path == "e,f" and .opens > 0)'
assert_finds warning aio "process $qemu. uses aio=native.*aio=threads"
assert_eq "$(grep -oP 'uses aio=\w+ for \K[^ ]*(?=, )' "$work/findings" | xargs)" "$mnt/a b c e,f" \
	"disks that are named"
kill $qemu
# QEMU opens its disks before it handles signals, so it may exit either way.
wait $qemu || true

fallocate -l 60M "$work/host1/state/ballast"
assert_finds warning state "may need.*make room"

# Without the module, that setting leaves no way into a guest.
if [ ! -e /dev/vmcache_scrubber ]; then
	ctl set guest_scan=module
	start_idle_guest 1 hidden
	wait_until 30 status_is '.guests | length == 1'
	assert_finds warning guests "hidden: its RAM cannot be read.*modprobe"
fi

certify 1 10
assert_finds warning tls "expires in (9|10) days.*vmcachectl pki"
certify 1 0
assert_finds failure tls "has expired"
wait_until 30 sees 1 2 down
assert_finds warning peers "127.0.1.2.* is down: .*firewall"
stop_peerd 1
wait_until 30 status_is '.degraded | any(.state == "peerd")'
assert_finds warning peers "does not answer.*start it"
