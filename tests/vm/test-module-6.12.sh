#!/bin/bash
# kmod-scrubber and the user-space scanner on Linux 6.12, alone and under the mount.
# timeout: 500
. "$(dirname "$0")/lib.sh"

inside -t 300 -M brd 6.12 "$work/console" tests/vm/inside/{scanners,mount}.sh
