# shellcheck shell=dash
# The workload that reads /file on the first disk again and again, and checks it the last time.
# The kernel's command line gives the number of passes, and mglru=y or n.
echo "${mglru:?}" >/sys/kernel/mm/lru_gen/enabled
mount -t ext4 -o ro /dev/vda /mnt
cd /mnt || exit
for _ in $(seq 2 "${passes:?}"); do
	dd if=file of=/dev/null bs=64k 2>/dev/null
done
# Through dd again, because smaller reads would count as reuse and change what is evicted.
dd if=file bs=64k 2>/dev/null | md5sum -c file.md5
awk '{ print "sectors read:", $3 }' /sys/block/vda/stat
