#!/bin/bash
# kmod-scrubber and the user-space scanner on Linux 6.12.
# timeout: 400
. "$(dirname "$0")/lib.sh"

inside -M brd 6.12 "$work/console" tests/vm/inside/scanners.sh
