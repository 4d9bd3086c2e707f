#!/bin/bash
# A full disk tier keeps what is used through a backup, and makes room for what becomes popular.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/tier.sh
. "$root/tests/lib/tier.sh"

counted_images
healthy_tier_disk
new_disk used 12
new_disk backup 96
new_disk popular 6
# Requests this far apart are no stream, and so no backup.
scattered_read() { # NAME
	ctl drop >/dev/null
	fio --name=read --filename="$mnt/$1" --readonly --rw=randread --bs=16k --direct=1 \
		--output=/dev/null
	ctl sync
}

mount_with_tier 33M
ctl index "$mnt" >/dev/null
fill_with used
scattered_read used
scattered_read used
for _ in 1 2 3; do
	read_disk backup
	ctl sync
done
assert_eq "$(status .disk.bytes)" "$(status .disk.limit)" "the tier's use"
ctl drop >/dev/null
assert_device_reads 0 0 "the used image after three backups" read_disk used

for _ in {1..4}; do
	scattered_read popular
done
ctl drop >/dev/null
assert_device_reads 0 0 "an image that has become popular" read_disk popular
assert_device_reads 0 0 "the used image after that" read_disk used
