#!/bin/bash
# A directory of many replies lists each entry once, with more entries than the daemon may have
# descriptors.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

memory_filesystem "$images" tmpfs
mkdir "$images/pool"
seq -f "$images/pool/an-image-with-a-fairly-long-name-%g.qcow2" 5000 | xargs touch
mkdir "$images/pool/directory"
ln -s nowhere "$images/pool/link"
ulimit -n 1024
start_mount

listing() { find "$1/pool" -printf '%P %y %s %m %n\n' | sort; }
listing "$images" >"$work/expected"
listing "$mnt" | cmp - "$work/expected"
rm -r "$mnt/pool"
assert_eq "$(ls -A "$images")" "" "what rm -r left"
