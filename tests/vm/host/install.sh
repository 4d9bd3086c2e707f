# shellcheck shell=bash
# The first boot: installs the packages, and sets up one mount by the unit and one by fstab.

apt_quietly install --no-install-recommends ./old/*.deb
assert_eq "$(dkms status 2>/dev/null | sed 's/.*: //')" installed "the module"
assert_eq "$(systemctl is-active vmcachefs-peerd)" active peerd
assert_eq "$(systemctl is-enabled vmcachefs-metrics)" disabled "the metrics listener"
assert_eq "$(systemd-analyze verify --man=no vmcachefs@srv-images.service vmcachefs-{peerd,metrics}.service 2>&1)" \
	"" "systemd-analyze's complaints"

echo "LABEL=storage /srv ext4 defaults 0 0" >>/etc/fstab
mount /srv
mkdir /srv/{images,other} /mnt/vm
sed 's|/srv/images|/srv/other|g' fstab >>/etc/fstab
head -c 8M /dev/urandom >/srv/data
cp /srv/data /srv/images/
cp /srv/data /srv/other/
# The guest uses the start of its disks, and leaves this alone.
for disk in web second; do
	qemu-img create -q -f qcow2 /srv/images/$disk.qcow2 1G
	qemu-io -c "write -q -s /srv/data 900M 8M" /srv/images/$disk.qcow2
done
systemctl -q enable vmcachefs@srv-images
