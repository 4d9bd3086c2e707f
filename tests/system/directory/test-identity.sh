#!/bin/bash
# Inode numbers and file handles outlast a worker, and the numbers also a remount. A handle from an
# earlier mount opens nothing.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

numbers() { # SUBVOLUME...: in the order in which to look at them
	(cd "$mnt" && stat -c '%n %i' "${@/%//disk}" "$@" disk other/disk) | sort
}

forget_name() { # NAME: makes the kernel drop its inode
	mv "$images/$1" "$images/away"
	test ! -e "$mnt/$1"
	mv "$images/away" "$images/$1"
}

assert_opens() { # EXPECTED WHEN
	assert_eq "$("$tools/file_call" open "$mnt" "$handle")" "$1" "the file by its handle $2"
}

loop_filesystem "$images" 256M 512 mkfs.btrfs -q
mkdir "$images/other"
memory_filesystem "$images/other" tmpfs
for name in one two three; do
	btrfs -q subvolume create "$images/$name"
done
for name in . other one two three; do
	echo "$name" >"$images/$name/disk"
done
start_mount
before=$(numbers one two three)
assert_eq "$(cut -d' ' -f2 <<<"$before" | sort -u | wc -l)" 8 "distinct numbers"
assert_eq "$(stat -c %i "$mnt/disk")" "$(stat -c %i "$images/disk")" "a number on the top filesystem"

handle=$("$tools/file_call" handle "$mnt/two/disk")
exec 3<"$mnt/one/disk"
for replace in kill_worker upgrade_worker; do
	forget_name two
	$replace
	assert_opens two "after $replace"
	assert_eq "one/disk $(stat -Lc %i /dev/fd/3)" "$(grep one/ <<<"$before")" "an open file"
	assert_eq "$(numbers three two one)" "$before" "the numbers after $replace"
done
exec 3<&-
mv "$mnt/two/disk" "$mnt/two/renamed"
forget_name two
assert_opens two "after a rename"
mv "$mnt/two/renamed" "$mnt/two/disk"

# btrfs gives its subvolumes their device numbers anew.
stop_mount
mkdir "$work/parked"
mounts+=("$work/parked")
mount --bind "$images/other" "$work/parked"
umount "$images/other"
wait_until 10 umount "$images"
mount "$loop" "$images"
mount --bind "$work/parked" "$images/other"
start_mount
assert_eq "$(numbers three two one)" "$before" "the numbers after a remount"
assert_opens ESTALE "after a remount"
