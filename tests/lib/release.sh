# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154
# Sourced after lib.sh by the tests that need an earlier release, and so the git history.

build_release() { # COMMIT: sets $old to its programs' directory
	old=$work/old/build
	mkdir "$work/old"
	git -C "$root" archive "$1" | tar -x -C "$work/old"
	make -s -C "$work/old" -j"$(nproc)" all
}
