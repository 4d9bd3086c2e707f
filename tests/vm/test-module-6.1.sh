#!/bin/bash
# kmod-scrubber and the user-space scanner on Linux 6.1, alone and under the mount; and
# replacing workers on a kernel that cannot send requests again.
# timeout: 500
. "$(dirname "$0")/lib.sh"

# busybox's grep would take minutes over a core dump.
inside -t 300 -M brd -P grep 6.1 "$work/console" tests/vm/inside/{scanners,mount,restart}.sh
