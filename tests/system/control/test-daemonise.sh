#!/bin/bash
# Without -f the command returns once the mount works, the daemon goes with the mount, and the
# same directories can be mounted again at once.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

random_file "$work/data" 4
mounts+=("$mnt")
cd "$work"
pids=()
for round in 1 2 3 4 5; do
	# The substitution ends only when the daemon has let go of its standard streams.
	output=$(timeout 60 "$bin/vmcachefs" images mnt -o config=/dev/null,state_dir=state 2>&1) ||
		fail "mount $round: $output"
	cp "$work/data" "$mnt/$round"
	assert_same "$mnt/1" "$work/data"
	assert_eq "$(indexed_bytes 1)" $((4 * MiB)) "indexed bytes in round $round"
	assert_eq "$(status '.image_dir + " " + .mount_point')" "$images $mnt" "the directories"
	pids+=("$(status .pid)")
	assert_eq "$(readlink "/proc/${pids[-1]}/cwd")" / "the daemon's directory"
	umount "$mnt"
done
for pid in "${pids[@]}"; do
	wait_until 30 has_exited "$pid"
done

start_mount
pid=${daemon_of[$mnt]}
kill -TERM "$pid"
wait_until 30 has_exited "$pid"
wait "$pid" || fail "exit status $? after SIGTERM"
! is_mounted || fail "SIGTERM left the mount behind"
unset 'daemon_of[$mnt]'
