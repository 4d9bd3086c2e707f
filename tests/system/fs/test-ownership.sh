#!/bin/bash
# New files belong to the caller, and permissions hold as in the backing directory.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

start_mount
mkdir -m 1777 "$mnt/public"
as_nobody touch "$mnt/public/file"
as_nobody mkdir "$mnt/public/directory"
as_nobody ln -s file "$mnt/public/link"
as_nobody mkfifo "$mnt/public/pipe"
for path in {"$images","$mnt"}/public/{file,directory,link,pipe}; do
	assert_eq "$(stat -c %u:%g "$path")" 65534:65534 "the owner of $path"
done
touch "$mnt/public/root"
assert_eq "$(stat -c %u:%g "$images/public/root")" 0:0 "root's file, made after another user's"

chmod 600 "$mnt/public/root"
assert_fails denied as_nobody cat "$mnt/public/root"
assert_fails denied as_nobody touch "$mnt/intruder"
assert_fails "not permitted" as_nobody rm -f "$mnt/public/root"
assert_fails "not permitted" as_nobody chown 0 "$mnt/public/file"
chown 65534:4242 "$mnt/public/root"
assert_eq "$(stat -c %u:%g "$images/public/root")" 65534:4242 "the owner after chown"
as_nobody cat "$mnt/public/root"

# FUSE tells the daemon only the caller's primary group.
as_member() { setpriv --reuid=65534 --regid=65534 --groups=4242 "$@"; }
install -d -g 4242 -m 770 "$mnt/group"
install -d -g 4242 -m 2770 "$mnt/setgid"
assert_fails denied as_nobody touch "$mnt/group/file"
as_member touch "$mnt/group/file" "$mnt/setgid/file"
as_member mkdir "$mnt/setgid/directory"
assert_eq "$(stat -c %u:%g "$images/group/file")" 65534:65534 "a file in the group's directory"
assert_eq "$(stat -c %u:%g "$images/setgid/file")" 65534:4242 "a file in a setgid directory"
[ -g "$images/setgid/directory" ] || fail "a subdirectory did not inherit setgid"
