#!/bin/bash
# A symbolic link in the tree never leads the daemon outside IMAGEDIR.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

mkdir "$work/outside" "$images/pool"
random_file "$work/outside/secret" 1
ln -s "$work/outside/secret" "$images/absolute"
ln -s ../outside "$images/relative"
echo inside | tee "$images/disk" >"$images/pool/secret"
snapshot() { find "$work/outside" -printf '%P %m %U %n %s %T@ %C@\n' | sort; }
before=$(snapshot)
start_mount

chown -h 65534 "$mnt/absolute"
touch -h -d @1000000000 "$mnt/absolute"
setfattr -h -n trusted.mark -v 1 "$mnt/absolute"
ln -P "$mnt/absolute" "$mnt/second"
assert_eq "$(stat -c '%u %Y %h' "$images/absolute")" "65534 1000000000 2" "the link itself"

# Whether these are refused or passed over, the secret must not be read.
for path in {"$mnt","$images"}/{absolute,relative,relative/secret,../outside}; do
	ctl index "$path" || true
done
assert_eq "$(index_entries chunks)" 0 "chunks after indexing links"
ctl index "$mnt"
assert_eq "$(index_entries images)" 2 "indexed files of the whole tree"

# The kernel still takes these for a directory and a file when they have become links.
exec 3<"$mnt/pool" 4<"$mnt/disk"
mv "$images/pool" "$images/pool.old"
ln -s "$work/outside" "$images/pool"
ln -sf "$work/outside/secret" "$images/disk"
for path in /dev/fd/3/secret /dev/fd/4; do
	if cmp -s $path "$work/outside/secret"; then
		fail "$path led outside"
	fi
	chmod 777 $path || true
	truncate -s 0 $path || true
done
touch /dev/fd/3/planted || true
rm -f /dev/fd/3/secret || true
exec 3<&- 4<&-
assert_eq "$(snapshot)" "$before" "the directory outside"
