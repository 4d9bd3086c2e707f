# shellcheck shell=dash
# The workload that reads the files of a small image, and keeps them in its page cache for good.
mount -t ext4 -o ro /dev/vda /mnt
cd /mnt || exit
md5sum -c manifest >/dev/null
echo "holding the files"
sleep 100000
