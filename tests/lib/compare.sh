# shellcheck shell=bash
# Sourced by the tests that compare a mount with the plain directory, by tests/lib/probe-directory.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

# The other user may not be able to reach the repository.
mkdir "$work/bin"
cp "$tools"/{pages,file_call} "$root/tests/lib/probe-directory" "$work/bin"

# Makes a filesystem of its own at DIRECTORY. A test may replace this.
make_nested() { # DIRECTORY
	mkdir "$1"
	loop_filesystem "$1" 8M 512 mkfs.ext4 -q -I 256
}

prepare() { # DIRECTORY
	local name
	mkdir -m 777 "$1" "$1/nested"
	echo top >"$1/disk"
	echo frozen >"$1/frozen"
	chown nobody "$1/frozen"
	chattr +i "$1/frozen"
	for name in one two; do
		make_nested "$1/nested/$name"
		echo $name >"$1/nested/$name/disk"
		ln "$1/nested/$name/disk" "$1/nested/$name/disk-link"
		[ "$name" = one ] || assert_eq "$(stat -c %i "$1/nested/two/disk")" \
			"$(stat -c %i "$1/nested/one/disk")" "the real inode number, which must collide"
		[ ! -d "$1/nested/$name/lost+found" ] || rmdir "$1/nested/$name/lost+found"
	done
}

# Leaves what the probe printed in $work/root and $work/nobody.
compare_with_plain() {
	local user top run
	start_mount
	for user in root nobody; do
		run=()
		[ $user = root ] || run=(as_nobody)
		for top in "$images/plain-$user" "$mnt/mounted-$user"; do
			prepare "$images/${top##*/}"
			"${run[@]}" "$work/bin/probe-directory" "$work/bin" "$top" "$images/${top##*/}" |
				sed "s|$images/${top##*/}/||g" >"$work/${top##*/}"
		done
		diff -u "$work/plain-$user" "$work/mounted-$user" || fail "the mount differs for $user"
		mv "$work/mounted-$user" "$work/$user"
	done
	ctl verify "$mnt" >/dev/null
	assert_eq "$(status .index.stale)" 0 "stale digests"

	# Equal output would also come of a probe that failed in both.
	for user in root nobody; do
		assert_probe $user "backup: ok one two" "d_ino: ok" "flags: ok dA" "mapped: ok ShareD ShareD" \
			"send after a change: ok A B" "splice after a change: ok A B" \
			"load after a change: ok A B" "drafts: ok kept" "its attributes: ok $user 644 1 6" \
			"birth time: ok" "access time with O_NOATIME: ok old" "access time: ok new" \
			"ctime unchanged: ok" "its bytes: ok"
	done
	assert_probe root "write immutable: failed.*not permitted" "contents: ok data more" \
		"file by handle: ok found" "directory by handle: ok /outer/inner" \
		"deleted file by handle: failed ESTALE"
	assert_probe nobody "another's flags: failed.*" "set immutable: failed.*not permitted.*" \
		"clear another's immutable: failed.*" "allocate beyond the offer: failed.*No space.*"
}

assert_probe() { # USER LINE_PATTERN...
	local pattern
	for pattern in "${@:2}"; do
		grep -qx -- "$pattern" "$work/$1" || fail "no '$pattern' for $1 in: $(<"$work/$1")"
	done
}
