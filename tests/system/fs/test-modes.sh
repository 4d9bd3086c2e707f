#!/bin/bash
# Modes follow the umask or a default ACL, times can be set, and a write clears setuid.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
start_mount
assert_mode() { # NAME MODE
	assert_eq "$(stat -c %a {"$images","$mnt"}/"$1" | xargs)" "$2 $2" "the mode of $1"
}

(umask 027 && touch "$mnt/masked" && mkdir "$mnt/masked.d")
(umask 0 && touch "$mnt/open")
assert_mode masked 640
assert_mode masked.d 750
assert_mode open 666

mkdir "$mnt/acl"
setfacl -d -m u::rwx,u:65534:rwx,g::rwx,o::- "$mnt/acl"
(umask 077 && touch "$mnt/acl/file" && mkdir "$mnt/acl/directory")
assert_mode acl/file 660
assert_mode acl/directory 770
assert_eq "$(getfacl -cnp "$mnt/acl/file")" "$(getfacl -cnp "$images/acl/file")" "the ACL"
as_nobody cat "$mnt/acl/file"
setfacl -m u:65534:- "$mnt/open"
assert_fails denied as_nobody cat "$mnt/open"
chmod 600 "$mnt/acl/file"
assert_fails denied as_nobody cat "$mnt/acl/file"

touch -a -d @1000000000.5 "$mnt/masked"
touch -m -d @1100000000.123456789 "$mnt/masked"
assert_eq "$(stat -c '%.1X %.9Y' "$images/masked")" "1000000000.5 1100000000.123456789" "times"

for change in "pwrite -q 0 1" "truncate 1" "fpunch 0 4096" "copy_range -l 4096 $mnt/source"; do
	head -c 8192 /dev/urandom | tee "$mnt/source" >"$mnt/program"
	chmod 6777 "$mnt/program"
	assert_mode program 6777
	as_nobody xfs_io -c "$change" "$mnt/program"
	assert_eq "$(stat -c %a "$images/program")" 777 "the mode after $change"
	assert_mode program 777
done
