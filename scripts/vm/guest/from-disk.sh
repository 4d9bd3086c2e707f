# shellcheck shell=dash
# The workload that boots the system on the first disk.
mount -t ext4 /dev/vda /mnt
for directory in dev proc sys; do
	mount -o move "/$directory" "/mnt/$directory"
done
exec switch_root /mnt /sbin/init
