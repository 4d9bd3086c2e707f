#!/bin/bash
# Cuts a host's power in a write load, CUTS times (2). Each boot checks what the last cut left.
# Images and index have a disk each, so that a flush of one does not save the other.
# timeout: 400
. "$(dirname "$0")/lib.sh"
# shellcheck source=../lib/faults.sh
. "$root/tests/lib/faults.sh"

cuts=${CUTS:-2} seed=${SEED:-1} flushed=
RANDOM=$seed
mkdir "$work/content"
"$tools/power_load" create "$work/content/disk"
mkfs.ext4 -q -b 4096 -I 256 -d "$work/content" "$work/image-disk" 32M >/dev/null
mkfs.ext4 -q -b 4096 -I 256 "$work/state-disk" 32M >/dev/null
kernel=$("$vm/kernel" 6.1)
"$vm/initramfs" -m fuse -r build/vmcachefs -r build/vmcachectl -r build/tools/power_load "$kernel" \
	"$vm/guest/power-cut.sh" "$work/initramfs"

is_writing() {
	! has_exited "$guest" || fail "the guest failed: $(<"$work/errors")"
	grep -aqs '^flushed' "$work/console"
}

for ((round = 1; ; round++)); do
	# The first cut loses all that it can.
	power_on "$work/image-disk" $((round == 1 ? 0 : RANDOM))
	power_on "$work/state-disk" $((round == 1 ? 0 : RANDOM))
	arguments=(-d "$work/image-disk.disk" -d "$work/state-disk.disk" -p "$work/pid"
		-a "seed=$seed round=$round cuts=$cuts flushed=$flushed"
		"$kernel" "$work/initramfs" "$work/console")
	[ $round -le "$cuts" ] || break
	rm -f "$work/console"
	"$vm/boot" "${arguments[@]}" 2>"$work/errors" &
	guest=$!
	track $guest
	wait_until 150 is_writing
	# Now and then long enough for write intents to be renewed, and for a periodic commit.
	delay=$((RANDOM % (round % 10 ? 1500 : 8000)))
	sleep "${delay}e-3"
	is_writing
	kill -KILL "$(<"$work/pid")"
	wait $guest 2>/dev/null || true
	power_off "$work/image-disk"
	power_off "$work/state-disk"
	flushed+=$(sed -n 's/^flushed \([0-9]*\)\..*/\1/p' "$work/console" | tail -n 1),
	echo "cut $round after $delay ms: the images lost $(<"$work/image-disk.lost") blocks," \
		"the index $(<"$work/state-disk.lost")"
done
boot "${arguments[@]}"
echo "flushed writes: $flushed"
