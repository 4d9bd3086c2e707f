# shellcheck shell=bash
# Sourced in place of nfs-lib.sh. Sets $first and $second to the directories in which QEMU finds its
# images on each client: the vmcachefs mounts, or with CONTROL=1 the NFS mounts themselves.
# Also watches for the NFS client's deadlock that docs/design/testing.md describes.
# shellcheck source=nfs-lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/nfs-lib.sh"

state_manager_stacks() {
	local task name
	for task in /proc/[0-9]*; do
		# The thread is named after the server's address, and ends when it has no more work.
		if read -r name <"$task/comm" && [[ $name == 10.0.*-manage* ]]; then
			echo "$name, thread ${task##*/}:"
			cat "$task/stack" || true
		fi
	done 2>/dev/null
}

# One thread returns a delegation while another recovers state, and neither has moved since the
# last look. Nothing on that client can be unmounted any more, so the guest is switched off.
watch_for_deadlock() {
	local stacks previous=
	while sleep 5 && [ -d "$work" ]; do
		stacks=$(state_manager_stacks)
		if [[ $stacks == "$previous" && $stacks == *nfs4_lock_delegation_recall* &&
			$stacks == *nfs4_do_reclaim* ]]; then
			echo "$stacks"
			mount -t debugfs debugfs /sys/kernel/debug
			cat /sys/kernel/debug/sunrpc/rpc_clnt/*/tasks
			echo "FAIL: the kernel's NFS client has deadlocked while returning a delegation"
			# The serial console needs a moment to send all that.
			sleep 1
			poweroff -f -n
		fi
		previous=$stacks
	done
}

is_delegated() { # NAME
	grep -q "type: deleg.*filename: \"[^\"]*$1\"" /proc/fs/nfsd/clients/*/states
}

# shellcheck disable=SC2034
if [ "${CONTROL:-0}" = 1 ]; then
	stop_mount
	mnt=$other stop_mount
	first=$here second=$there
else
	first=$mnt second=$other
fi
# It also covers the clean-up, and ends when that has removed $work.
watch_for_deadlock &
disown
