#!/bin/bash
# The packages, built from a clone, pass lintian and work as docs/guide/ describes in a Debian host
# with systemd and libvirt: installing, mounting in place, running a guest, monitoring, upgrading and
# backing out.
# This is too slow for `make test`, so run it by hand afterwards, as root. It tests the last commit.
. "$(dirname "$0")/lib.sh"

# Prints the fenced block of that language from a page of the guide, which must have exactly one.
example() { # PAGE LANGUAGE
	local page=$work/clone/docs/guide/$1
	[ "$(grep -cx "\`\`\`$2" "$page")" = 1 ] || fail "$1 must have exactly one $2 block"
	sed -n "/^\`\`\`$2\$/,/^\`\`\`\$/{/^\`\`\`/!p}" "$page"
}

"$root/scripts/install-packages" lintian
git clone -q "$root" "$work/clone"
make -s -C "$work/clone" deb >"$work/build.log" 2>&1 ||
	fail "make deb: $(tail -n 30 "$work/build.log")"
lintian --allow-root --fail-on error "$work"/clone/build/*.deb

mkdir -p "$work"/test/{old,new}
cp "$work"/clone/build/*.deb "$work/test/old/"
for package in "$work"/test/old/vmcachefs{,-peerd}_*.deb; do
	dpkg-deb --raw-extract "$package" "$work/unpacked"
	sed -i '/^Version:/s/$/+1/' "$work/unpacked/DEBIAN/control"
	dpkg-deb -Zgzip --build "$work/unpacked" "$work/test/new" >/dev/null
	rm -r "$work/unpacked"
done
example libvirt.md xml >"$work/test/web.xml"
example install.md fstab >"$work/test/fstab"
cp "$tools/churn" "$work/test/"
cp "$root"/tests/vm/host/* "$work/test/"
mke2fs -q -t ext4 -L test -d "$work/test" "$work/test.raw" 64M >/dev/null
mke2fs -q -t ext4 -L storage "$work/storage.raw" 1G >/dev/null

host=$("$vm/debian-host" "$work"/test/old/*.deb)
cp --sparse=always "$host/root.raw" "$work/"
for stage in install operate; do
	boot -m 2048 -t 1500 -a "root=/dev/vda rw STAGE=$stage" -d "$work/root.raw,cache=unsafe" \
		-d "$work/test.raw" -d "$work/storage.raw" "$host" "$host/initrd.img" "$work/console" -smp 2
	grep -a 'run\[' "$work/console" | tr -d '\r'
done
