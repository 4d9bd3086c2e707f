# shellcheck shell=bash
# Sourced by the scripts that build and boot guests.
set -euo pipefail
shopt -s inherit_errexit

here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${here%/scripts/vm}/build/vm
PATH=$PATH:/usr/sbin:/sbin

die() {
	echo "${0##*/}: $*" >&2
	exit 1
}

# Sets $scratch to a directory that goes at exit. It is in the cache, so that a finished result
# can be renamed into place and an interrupted one is never seen.
make_scratch() {
	mkdir -p "$cache"
	scratch=$(mktemp -d "$cache/scratch.XXXXXX")
	trap 'rm -rf --one-file-system "$scratch"' EXIT
	trap 'exit 143' INT TERM
}

lock_cache() { # NAME: held until exit
	mkdir -p "$cache"
	exec 9>"$cache/$1.lock"
	flock 9
}

# A new image starts out of the host's page cache, as one that was made long ago would.
drop_pages() { # FILE
	sync "$1"
	dd if="$1" iflag=nocache count=0 status=none
}
