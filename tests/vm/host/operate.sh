# shellcheck shell=bash
# shellcheck disable=SC2154 # run sets it
# The second boot: a libvirt guest runs through snapshots and a package upgrade, and then all is purged.

assert_indexed() { # WHEN
	assert_eq "$(status '[.images[] | select(.path | test("qcow2$")).indexed_bytes >= 8388608] | tojson')" \
		"[true,true]" "both disks have their digests $1"
}

assert_ordered() { # EARLIER LATER
	[[ " $(systemctl show -P After "$2") " == *" $1 "* ]] || fail "$2 is not after $1"
}

# Both mounts in place have come up at boot, and unmounting is the whole way back.
cmp /data/images/data /srv/data
for point in "$pool" /data/images; do
	assert_eq "$(mnt=$point status .image_dir)" "$point" "a mount in place"
done
assert_ordered "$in_place" libvirtd.service
start_old_guest
assert_guest_goes_on old "on the mount in place, after a reboot"
assert_eq "$(cached_images)" "base.qcow2 old-a.qcow2 old-b.qcow2" "images that it has open on the mount"
virsh -q destroy old
systemctl -q disable --now "$in_place"
systemctl stop data-images.mount
assert_eq "$(stat -f -c %T "$pool" /data/images | xargs)" "ext2/ext3 ext2/ext3" "filesystems after the unmount"
start_old_guest
assert_guest_goes_on old "after the unmount"
virsh -q destroy old
virsh dumpxml old | cmp - /root/old.xml

cmp "$mnt/data" /srv/data
cmp /mnt/vm/data /srv/data
for unit in vmcachefs@srv-images.service mnt-vm.mount; do
	assert_ordered srv.mount $unit
	assert_ordered $unit libvirtd.service
done
assert_eq "$(journalctl -b -q -p info..info -t vmcachefs -o cat | grep -c '^serving /srv')" 2 "mounts in the journal"
assert_eq "$(status .peer.attached)" true "attached to peerd"
assert_eq "$(stat -c %U "/proc/$(systemctl show -P MainPID vmcachefs-peerd)")" vmcachefs-peerd "peerd's user"
vmcachectl index "$mnt"

define_guest web "$mnt/web.qcow2" "$mnt/second.qcow2"
virsh -q start web
qemu=$(</run/libvirt/qemu/web.pid)
assert_eq "$(stat -c %U "/proc/$qemu" /srv/images/web.qcow2 | xargs)" "libvirt-qemu libvirt-qemu" "owners"
assert_eq "$(sed 's/.* //' "/proc/$qemu/attr/current")" "(enforce)" AppArmor
assert_guest_goes_on web "after its start"
assert_eq "$(status '.guests[] | select(.name == "web").scanner')" module "its scanner"

virsh -q snapshot-create-as web internal
virsh -q snapshot-create-as web external --disk-only --atomic --no-metadata
assert_guest_goes_on web "on overlays"
for disk in vda vdb; do
	virsh -q blockcommit web $disk --active --pivot
done

systemctl start vmcachefs-metrics
exec 3</mnt/vm/data
apt_quietly install ./new/*.deb
for point in "$mnt" /mnt/vm; do
	assert_eq "$(stat -Lc %i "/proc/$(mnt=$point status .pid)/exe") $(mnt=$point status .supervisor.upgrades)" \
		"$(stat -c %i /usr/bin/vmcachefs) 1" "program and upgrades of $point"
done
cmp - /srv/data <&3
exec 3<&-
assert_guest_goes_on web "after the upgrade"
assert_indexed "after the snapshots and the upgrade"
kill -KILL "$(status .pid)"
systemctl reload vmcachefs@srv-images
# The crash has cost the digests of the regions that the guest was writing.
vmcachectl index "$mnt"
assert_guest_goes_on web "after a crash and a reload"
assert_eq "$(curl -sS http://127.0.0.1:7448/metrics | grep -cE '^vmcachefs_(peerd_)?up\{.* 1$')" 3 "up in the metrics"
vmcachectl doctor

virsh -q destroy web
vmcachectl -m "$mnt" sync
assert_eq "$(stat -c %U /srv/images/web.qcow2) $(status .index.voided)" "root 0" "owner, and images invalidated"
assert_indexed "after the guest has stopped"
vmcachectl verify "$mnt"
qemu-img check -q "$mnt/web.qcow2"

# Stopping a mount leaves an open image working.
exec 3<"$mnt/data"
systemctl stop --no-block vmcachefs@srv-images
wait_until 60 test ! -e "$mnt/data"
cmp - /srv/data <&3
exec 3<&-
systemctl stop vmcachefs@srv-images mnt-vm.mount
assert_eq "$(systemctl show -P Result vmcachefs@srv-images)" success "the unit's end"

# So does purging the packages. Its index stays, and the other mount's goes.
systemctl start vmcachefs@srv-images
before=$(cd /srv && stat -c '%n %s %z' ./*/* && md5sum ./*/*)
apt_quietly purge vmcachefs vmcachefs-peerd vmcachefs-dkms
[ "$(cd /srv && stat -c '%n %s %z' ./*/* && md5sum ./*/*)" = "$before" ] || fail "purging has changed the images"
cmp "$mnt/data" /srv/data
assert_eq "$(systemctl show -P SendSIGKILL vmcachefs@srv-images)" no "SendSIGKILL without the package"
assert_eq "$(find /etc /usr /var/lib/vmcachefs/* -xdev -name '*vmcache*' -o -name 'other-*' -o -name index.mdb |
	sed 's/-[0-9a-f]*//')" /var/lib/vmcachefs/images/index.mdb "files left by the purge"
