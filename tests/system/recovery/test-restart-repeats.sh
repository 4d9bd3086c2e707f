#!/bin/bash
# A worker is killed right after it has made a change and before it answers. The request comes again,
# and the change is made once.
# both engines
# timeout: 60
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

# Holds the worker as it leaves SYSTEM_CALL, until the change shows behind the mount.
interrupted() { # SYSTEM_CALL[:when=COUNT] "CONDITION" COMMAND...
	local client
	# With a file of the mount open, strace could not exit until the worker that it holds had.
	trace_worker "${1%%:*}" -e "inject=$1:delay_exit=60s" 3<&- 4<&-
	"${@:3}" &
	client=$!
	track $client
	wait_until 10 eval "(cd '$images' && $2)"
	! has_exited $client || fail "${*:3} was answered before the kill"
	kill -KILL "$worker"
	kill -KILL "$tracer" 2>/dev/null || true
	wait $client || fail "${*:3} failed when it was repeated"
	ctl get pool >/dev/null
}

create() {
	(set -o noclobber && echo first >"$mnt/a")
}
append() {
	echo second >>"$mnt/a"
}
supervisor_files() {
	find "/proc/${daemon_of[$mnt]}/fd" -lname "$images/*" | wc -l
}
holds_no_files() {
	[ "$(supervisor_files)" = 0 ]
}

start_mount
interrupted fadvise64 "[ -e a ]" create
interrupted sync_file_range:when=2 "grep -q second a" append
assert_eq "$(<"$mnt/a")" $'first\nsecond' "the file that was appended to"
interrupted mkdirat "[ -d d ]" mkdir "$mnt/d"
interrupted linkat "[ -e d/link ]" ln "$mnt/a" "$mnt/d/link"
interrupted unlinkat "[ ! -e d/link ]" rm "$mnt/d/link"
setfattr -n user.x "$mnt/a"
interrupted removexattr "! getfattr -n user.x a &>/dev/null" setfattr -x user.x "$mnt/a"
echo other >"$mnt/b"
interrupted renameat2 "grep -q other a" "$tools/rename" exchange "$mnt/a" "$mnt/b"
assert_eq "$(<"$mnt/a")" other "the file that was exchanged"

# What is open, deleted or someone's directory stays so.
exec 3<"$mnt/a" 4<"$mnt/d"
rm "$mnt/a"
mv "$mnt/b" "$mnt/d/b"
interrupted renameat2 "[ -d e ]" "$tools/rename" noreplace "$mnt/d" "$mnt/e"
assert_eq "$(cat <&3)" other "the deleted file"
assert_eq "$(head -n 1 /dev/fd/4/b)" first "a file under the directory that was renamed"
assert_eq "$(supervisor_files)" 2 "files that the supervisor holds"

# The releases wait for the worker, and are in flight when it dies.
find_worker
kill -STOP "$worker"
exec 4<&-
kill_worker
exec 3<&-
wait_until 5 holds_no_files
