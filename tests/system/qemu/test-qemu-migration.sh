#!/bin/bash
# Live migration between two mounts of one directory: the target has the image open and cached
# while the source still writes, and must serve the source's last bytes.
# concurrent
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"

source=$mnt target=$work/target
mkdir "$target"
start_mount
mnt=$target state=$work/target-state start_mount

# Leaves NAME cached on the target with pattern 1, and pattern 2 in the file.
diverge() { # NAME
	qemu-img create -q -f raw "$source/$1" 2M
	hold source -f raw -t none "$source/$1"
	order source "write -P 1 0 2M" flush
	hold target -f raw -t none "$target/$1"
	mnt=$target warm "$target/$1" 2
	order target "read -P 1 0 2M"
	order source "write -P 2 0 1M" flush
}

# Several rounds, so that the periodic check cannot stand in for the other two by luck.
for round in 1 2 3; do
	diverge open-$round.raw
	io "-f raw -r -t none" "$target/open-$round.raw" "read -P 2 0 1M" "read -P 1 1M 1M"
	release source
	release target

	diverge lock-$round.raw
	release source
	# qemu-io takes the resize lock before it rejects the argument: a lock request and nothing else.
	ask target "truncate nothing"
	[[ " $(locked_bytes "$images/lock-$round.raw") " == *" 103 "* ]] || fail "no lock was taken"
	order target "read -P 2 0 1M" "read -P 1 1M 1M"
	release target
done

diverge periodic.raw
sleep 1.2
order target "read -P 2 0 1M"
release source
release target

# The source notes the file version as it unlocks, so what the target then writes is not taken for its own.
random_file "$source/back.raw" 2
hold source -f raw -t none "$source/back.raw"
for pattern in 3 5 7; do
	order source "reopen -w" "write -P $pattern 0 1M" flush "reopen -r"
	invalidated=$(status .index.voided)
	warm "$source/back.raw" 2
	assert_eq "$(status .index.voided)" "$invalidated" "images invalidated by the source's own writes"
	io "-f raw -t none" "$target/back.raw" "read -P $pattern 0 1M" "write -P $((pattern + 1)) 0 1M"
	order source "reopen -w" "read -P $((pattern + 1)) 0 1M" "reopen -r"
done
release source
mnt=$target stop_mount
stop_mount
