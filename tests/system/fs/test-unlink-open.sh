#!/bin/bash
# An open file outlives its name, leaves no hidden name, and frees its space when it is closed.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

counted_images
random_file "$work/data" 8
start_mount
free_blocks() { stat -f -c %f "$images"; }
empty=$(free_blocks)
cp "$work/data" "$mnt/disk"

exec 3<>"$mnt/disk"
rm "$mnt/disk"
assert_eq "$(ls -A "$images")" lost+found "the backing directory"
echo successor >"$mnt/disk"
echo changed >&3
echo changed | put "$work/data" 0
chmod 600 /dev/fd/3
assert_eq "$(stat -L -c '%h %a %s' /dev/fd/3)" "0 600 $((8 * MiB))" "links, mode and size"
assert_same /dev/fd/3 "$work/data"
assert_eq "$(cat "$mnt/disk")" successor "the new file of that name"

exec 3<&-
space_is_back() { [ "$(free_blocks)" -ge $((empty - 16)) ]; }
wait_until 10 space_is_back
