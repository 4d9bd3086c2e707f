# shellcheck shell=bash
# Sourced by the scripts that scripts/vm/inside runs. Adds to the system tests' harness.
if [ -z "${INSIDE_TEST_VM:-}" ]; then
	echo "$0 changes kernel settings; run it with scripts/vm/inside" >&2
	exit 1
fi
# shellcheck source=../../lib/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../lib/lib.sh"

# shellcheck disable=SC2120 # most callers give none
load_module() { # [PARAMETER=VALUE]...
	insmod /vmcache_scrubber.ko "$@"
}

unload_module() {
	rmmod vmcache_scrubber
	[ ! -e /dev/vmcache_scrubber ] || fail "the device outlived the module"
}
