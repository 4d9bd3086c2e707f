#!/bin/bash
# Files, directories and links are created, renamed and removed as in the backing directory.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

start_mount
mkdir -p "$mnt/pool/deep"
echo one >"$mnt/pool/deep/one"
echo two >"$mnt/two"
assert_eq "$(cat "$images/pool/deep/one")" one "a new file"
assert_fails exists dd if=/dev/null of="$mnt/two" conv=excl
assert_fails "not empty" rmdir "$mnt/pool"
assert_fails "too long" touch "$mnt/$(printf '%0256d' 0)"
assert_fails "no such file" cat "$mnt/late"
echo late >"$images/late"
assert_eq "$(cat "$mnt/late")" late "a file made behind the mount"

odd=$'caf\xe9, "x"\n'
echo odd >"$mnt/$odd"
assert_eq "$(cat "$images/$odd")" odd "a name that is not UTF-8"
status_is '.images | length >= 1'

exec 3<"$mnt/pool/deep/one"
"$tools/rename" replace "$mnt/pool" "$mnt/moved"
assert_eq "$(cat "$mnt/moved/deep/one" - <&3)" $'one\none' "a file in a renamed directory"
exec 3<&-
assert_fails exists "$tools/rename" noreplace "$mnt/moved/deep/one" "$mnt/two"
"$tools/rename" noreplace "$mnt/moved/deep/one" "$mnt/one"
"$tools/rename" exchange "$mnt/one" "$mnt/two"
assert_eq "$(cat {"$mnt","$images"}/{one,two} | xargs)" "two one two one" "exchanged files"
"$tools/rename" replace "$mnt/two" "$mnt/one"
assert_eq "$(cat {"$mnt","$images"}/one | xargs)" "one one" "a replaced file"

ln "$mnt/one" "$mnt/moved/hard"
assert_eq "$(stat -c '%h %i' "$mnt/one")" "2 $(stat -c %i "$mnt/moved/hard")" "a hard link"
echo new | put "$mnt/moved/hard" 0
assert_eq "$(cat "$mnt/one")" new "a write through the other name"
rm "$mnt/one"
assert_eq "$(cat "$mnt/moved/hard")" new "the name that is left"

ln -s moved/hard "$mnt/soft"
assert_eq "$(readlink {"$mnt","$images"}/soft | xargs)" "moved/hard moved/hard" "a symbolic link"
assert_eq "$(cat "$mnt/soft")" new "a read through a symbolic link"
mkfifo "$mnt/pipe"
assert_eq "$(stat -c %F "$images/pipe")" fifo "a named pipe"

rm -r "${mnt:?}"/*
assert_eq "$(ls -A "$images")" "" "what is left"
