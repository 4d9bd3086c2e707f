#!/bin/bash
# kmod-scrubber and the user-space scanner on Linux 6.1.
# timeout: 400
. "$(dirname "$0")/lib.sh"

inside -M brd 6.1 "$work/console" tests/vm/inside/scanners.sh
