#!/bin/bash
# The mount on Linux 6.1, with kmod-scrubber and without.
# timeout: 400
. "$(dirname "$0")/lib.sh"

inside 6.1 "$work/console" tests/vm/inside/mount.sh
