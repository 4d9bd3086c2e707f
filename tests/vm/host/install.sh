# shellcheck shell=bash
# shellcheck disable=SC2154 # run sets them
# The first boot: installs the packages on a host that has a guest, and mounts its directory in place.
# It also sets up mounts for the second boot, by the unit and by fstab.

qemu-img create -q -f qcow2 "$pool/base.qcow2" 1G
define_guest old "$pool"/old-{a,b}.qcow2
virsh dumpxml old >/root/old.xml

apt_quietly install --no-install-recommends ./old/*.deb
assert_eq "$(dkms status 2>/dev/null | sed 's/.*: //')" installed "the module"
assert_eq "$(systemctl is-active vmcachefs-peerd)" active peerd
assert_eq "$(systemctl is-enabled vmcachefs-metrics)" disabled "the metrics listener"
assert_eq "$(systemd-analyze verify --man=no vmcachefs{,-in-place}@srv-images.service vmcachefs-{peerd,metrics}.service 2>&1)" \
	"" "systemd-analyze's complaints"

start_old_guest
systemctl -q enable --now "$in_place"
assert_guest_goes_on old "on the plain files, under a mount in place"
grep "^warning *bypass *old (process" <<<"$(vmcachectl doctor)"
virsh -q destroy old
start_old_guest
assert_guest_goes_on old "on the mount in place"
assert_eq "$(cached_images)" "base.qcow2 old-a.qcow2 old-b.qcow2" "images that it has open on the mount"
assert_eq "$(sed 's/.* //' "/proc/$(</run/libvirt/qemu/old.pid)/attr/current")" "(enforce)" AppArmor
kill -KILL "$(mnt=$pool status .pid)"
systemctl reload "$in_place"
assert_guest_goes_on old "after a crash and a reload"
virsh -q destroy old
chattr +i "$pool/base.qcow2"
chattr -i "$pool/base.qcow2"

echo "LABEL=storage /srv ext4 defaults 0 0" >>/etc/fstab
mount /srv
mkdir -p /srv/{images,other} /mnt/vm /data/images
sed 's|/srv/images|/srv/other|g' fstab >>/etc/fstab
head -c 8M /dev/urandom >/srv/data
cp /srv/data /srv/images/
cp /srv/data /srv/other/
cp /srv/data /data/images/
# The guest uses the start of its disks, and leaves this alone.
for disk in web second; do
	qemu-img create -q -f qcow2 /srv/images/$disk.qcow2 1G
	qemu-io -c "write -q -s /srv/data 900M 8M" /srv/images/$disk.qcow2
done
systemctl -q enable vmcachefs@srv-images
