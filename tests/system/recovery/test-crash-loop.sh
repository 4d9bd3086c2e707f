#!/bin/bash
# A worker that keeps crashing is replaced by one that only passes through, and what that one writes
# leaves nothing stale in the index. The mount outlives its supervisor too.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

ulimit -c 0
random_file "$images/disk" 2
truncate -s 200M "$images/disk"
random_file "$work/new" 1
start_mount
ctl index "$mnt"
exec 3<"$mnt/disk"
# This leaves a mark, under which a later change could hide. Its expiry counts from the attempt, which
# fails and so leaves the file's old ctime. A close would clear it.
mkfifo "$work/pipe"
sleep 1.5
xfs_io "$mnt/disk" <"$work/pipe" >/dev/null 2>"$work/said" &
track $!
exec 4>"$work/pipe"
echo "falloc 1p 1m" >&4
wait_until 5 grep -q "too large" "$work/said"

for _ in 1 2; do
	kill_worker USR2
	status_is '.degraded == []'
done
kill_worker USR2
assert_eq "$(status '.degraded[].state')" pass_through "the degraded state"
ctl status | grep -q "workers kept crashing"
put "$mnt/disk" 0 <"$work/new"
cmp <(slice "$mnt/disk" 0 $MiB) "$work/new"
assert_eq "$(status '.cache.blocks + .read_bytes.cache')" 0 "the use of the cache"

ctl upgrade
status_is '.degraded == []'
ctl verify "$mnt"
cmp <(slice "$mnt/disk" 0 $MiB) "$work/new"
assert_ge "$(status .cache.blocks)" 256 "cached blocks after the upgrade"

exec 4>&-
find_worker
kill -KILL "${daemon_of[$mnt]}"
unset 'daemon_of[$mnt]'
mounts+=("$mnt")
wait_until 5 status_is '.degraded[].state == "unsupervised"'
assert_fails "supervisor has gone" ctl upgrade
cmp <(slice /dev/fd/3 0 $MiB) "$work/new"
exec 3<&-
wait_until 10 umount "$mnt"
wait_until 30 has_exited "$worker"
