#!/bin/bash
# Cuts a host's power while its disk tier is being written, CUTS times (2). Each boot checks that
# the synced blocks are served from the tier, and that all others are right.
# timeout: 400
. "$(dirname "$0")/lib.sh"
# shellcheck source=../lib/faults.sh
. "$root/tests/lib/faults.sh"

cuts=${CUTS:-2}
RANDOM=${SEED:-1}
mkdir "$work/content"
random_file "$work/content/kept" 1
for ((round = 1; round <= cuts; round++)); do
	random_file "$work/content/new$round" 8
done
size=$((32 + 12 * cuts))
mkfs.ext4 -q -b 4096 -I 256 -d "$work/content" "$work/image-disk" ${size}M >/dev/null
mkfs.ext4 -q -b 4096 -I 256 "$work/local-disk" $((2 * size))M >/dev/null
kernel=$("$vm/kernel" 6.1)
"$vm/initramfs" -m fuse -r build/vmcachefs -r build/vmcachectl "$kernel" \
	"$vm/guest/tier-power-cut.sh" "$work/initramfs"

is_writing() {
	! has_exited "$guest" || fail "the guest failed: $(<"$work/errors")"
	grep -aqs '^writing' "$work/console"
}

for ((round = 1; ; round++)); do
	# A random half of what was not flushed is lost, which parts blocks from their contents.
	power_on "$work/local-disk" $((RANDOM * 4 + 1))
	arguments=(-d "$work/image-disk" -d "$work/local-disk.disk" -p "$work/pid"
		-a "round=$round cuts=$cuts size=$size" "$kernel" "$work/initramfs" "$work/console")
	[ $round -le "$cuts" ] || break
	rm -f "$work/console"
	"$vm/boot" "${arguments[@]}" 2>"$work/errors" &
	guest=$!
	track $guest
	wait_until 150 is_writing
	sleep "$((RANDOM % 1500))e-3"
	is_writing
	kill -KILL "$(<"$work/pid")"
	wait $guest 2>/dev/null || true
	power_off "$work/local-disk"
	echo "cut $round: the local disk lost $(<"$work/local-disk.lost") blocks"
done
boot "${arguments[@]}"
