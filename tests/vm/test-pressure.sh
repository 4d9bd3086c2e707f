#!/bin/bash
# The cache under memory pressure, inside a guest.
# timeout: 400
. "$(dirname "$0")/lib.sh"

mkdir "$work/content"
random_file "$work/content/disk" 120
mkfs.ext4 -q -d "$work/content" "$work/disk" 160M
inside -d "$work/disk" 6.12 "$work/console" tests/vm/inside/pressure.sh
