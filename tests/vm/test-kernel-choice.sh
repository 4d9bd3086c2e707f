#!/bin/bash
# The guests get the newest kernel that the archive has whole, also while Debian replaces one.
. "$(dirname "$0")/lib.sh"

archive=$work/archive
mkdir -p "$archive" "$work"/apt/{lists/partial,preferences.d,none} "$work/scripts"
cp -r "$vm" "$work/scripts/"
echo "deb [trusted=yes] copy:$archive ./" >"$work/apt/sources.list"
export APT_CONFIG=$work/apt/apt.conf
cat >"$APT_CONFIG" <<EOF
Dir::Etc "$work/apt";
Dir::Etc::Parts "none";
Dir::Etc::SourceParts "none";
Dir::State "$work/apt";
Dir::State::Status "/dev/null";
Dir::Cache "$work/apt";
APT::Sandbox::User "$(id -un)";
EOF

publish() { # PACKAGE FILE [DEPENDENCY]: the file holds the package's name
	local tree=$work/trees/$1 package=$archive/$1.deb
	mkdir -p "$tree/DEBIAN" "$tree/${2%/*}"
	[[ $2 != boot/* ]] || mkdir -p "$tree/lib/modules/${2#boot/vmlinuz-}"
	echo "$1" >"$tree/$2"
	printf '%s\n' "Package: $1" "Version: 1" "Architecture: all" ${3:+"Depends: $3"} \
		>"$tree/DEBIAN/control"
	dpkg-deb --nocheck -b "$tree" "$package" &>/dev/null
	printf '%s\n' "$(<"$tree/DEBIAN/control")" "Filename: ./$1.deb" "Size: $(stat -c %s "$package")" \
		"SHA256: $(sha256sum "$package" | cut -d' ' -f1)" "" >>"$archive/Packages"
}

publish_image() { # VERSION [SUFFIX]
	publish "linux-image-$1-cloud-amd64${2:-}" "boot/vmlinuz-$1-cloud-amd64"
}

publish_headers() { # VERSION
	publish "linux-headers-$1-cloud-amd64" "usr/src/linux-headers-$1-cloud-amd64/Makefile" \
		"linux-kbuild-$1"
}

assert_chosen() { # VERSION [SUFFIX]
	local kernel
	rm -rf "$work/build"
	apt-get -qq update
	kernel=$("$work/scripts/vm/kernel" --headers 6.1)
	assert_eq "$(<"$kernel/vmlinuz")" "linux-image-$1-cloud-amd64${2:-}" "the kernel"
	assert_eq "$(<"$kernel/headers/Makefile")" "linux-headers-$1-cloud-amd64" "its headers"
}

publish busybox-static bin/busybox
publish linux-image-cloud-amd64 usr/share/meta linux-image-6.1.10-cloud-amd64
publish_image 6.1.10
assert_fails "cannot download a cloud kernel of Linux 6.1" "$work/scripts/vm/kernel" --headers 6.1

for version in 6.1.9 6.12.1; do
	publish_image $version
	publish_headers $version
	publish linux-kbuild-$version usr/share/kbuild
done
publish_image 6.1.11 -unsigned
publish_headers 6.1.11
assert_chosen 6.1.9

publish linux-kbuild-6.1.11 usr/share/kbuild
assert_chosen 6.1.11 -unsigned

publish_image 6.1.11
assert_chosen 6.1.11
