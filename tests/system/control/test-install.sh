#!/bin/bash
# `make install` gives programs, units and completion that work, and `make uninstall` takes away all
# but changed settings.
# plain
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

prefix=$work/prefix staged=$work/staged
run_make() { # TARGET VARIABLE...
	env -u MAKEFLAGS make -s -C "$root" -o all "$@"
}
completes() { # LINE EXPECTED
	local COMP_LINE=$1 COMP_POINT=${#1} COMP_WORDS COMP_CWORD COMPREPLY=() function
	read -ra COMP_WORDS <<<"$1"
	COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
	function=$(complete -p "${COMP_WORDS[0]}" | awk '{ print $(NF - 1) }')
	"$function" "${COMP_WORDS[0]}" "${COMP_WORDS[-1]##*=}" "${COMP_WORDS[-2]}" || true
	assert_eq "${COMPREPLY[*]}" "$2" "completion of '$1'"
}

run_make install DESTDIR="$staged" PREFIX="$prefix"
ln -s "$staged$prefix" "$prefix"
PATH=$prefix/bin:$prefix/sbin:$PATH
units=$prefix/lib/systemd/system
complaints=$(MANPATH=$prefix/share/man systemd-analyze verify --man=no "$units"/vmcachefs-{metrics,peerd}.service \
	"$units"/vmcachefs{,-in-place}@srv-images.service 2>&1) || fail "systemd-analyze: $complaints"
assert_eq "$complaints" "" "systemd-analyze's complaints"
assert_eq "$(cd "$prefix/share/man" && echo */*)" "$(cd "$root/man" && for page in *; do
	echo "man${page##*.}/$page"
done | sort | xargs)" "manuals"

grep -q '^Environment="MOUNTPOINT=%f"' "$units/vmcachefs-in-place@.service" || fail "no unit mounts in place"

# mount(8) finds the program by its name, as it does for fstab.
echo data >"$images/disk"
mounts+=("$mnt")
mount.fuse3 "$images" "$mnt" -t vmcachefs -o "config=/dev/null,state_dir=$state,_netdev,nofail"
assert_eq "$(<"$mnt/disk")" data "an image"
run_make install DESTDIR="$staged" PREFIX="$prefix"
grep -q "has been replaced" <<<"$(ctl doctor)" || fail "doctor misses the new program"
ctl upgrade
! grep -q "has been replaced" <<<"$(ctl doctor)" || fail "the old program still runs"

# shellcheck source=/dev/null
. "$prefix/share/bash-completion/completions/vmcachectl"
completes "vmcachectl an" analyze
completes "vmcachectl -m $work/m" "$mnt"
completes "vmcachectl -m $mnt warm --o" --offset
completes "vmcachectl set cache" cache_size=
completes "vmcachectl set policy=f" frequency
completes "vmcachefs a b -o ro,com" ro,compress=
completes "peerd -o le" lend=
completes "peerd --f" --foreground
supervisor=$(status .supervisor.pid)
umount "$mnt"
wait_until 30 has_exited "$supervisor"

echo "cache_size = 1G" >"$staged/etc/vmcachefs/vmcachefs.conf"
run_make install DESTDIR="$staged" PREFIX="$prefix"
run_make uninstall DESTDIR="$staged" PREFIX="$prefix"
assert_eq "$(find "$staged" ! -type d -exec cat {} +)" "cache_size = 1G" "what is left"
