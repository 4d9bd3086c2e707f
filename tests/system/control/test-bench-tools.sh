#!/bin/bash
# The benchmark's figures rest on its tools: the stand-in counts and overlaps round trips, the relay
# moves the right bytes, fio gets a guest's locks, and a replay notices a wrong byte.
# plain
# shellcheck source=tests/lib/qemu.sh
. "$(dirname "$0")/../../lib/qemu.sh"
# shellcheck source=tests/lib/network.sh
. "$root/tests/lib/network.sh"

network_filesystem "$images" 1000
random_file "$server/disk" 1

assert_charges() { # JQ_CONDITION COMMAND...
	local before counts
	before=$(network_counts)
	"${@:2}" >/dev/null
	counts=$(round_trips_since "$before")
	gojq -e "$1" <<<"$counts" >/dev/null || fail "${*:2}: expected $1, got $counts"
}

assert_charges '.reads == 8' dd if="$images/disk" bs=4k count=8 iflag=direct status=none
assert_charges '.writes == 8 and .flushes == 1' \
	dd if=/dev/urandom of="$images/disk" bs=4k count=8 oflag=direct conv=notrunc,fsync status=none
assert_charges '.stats == 1 and .round_trips == 1' stat --cached=never "$images/disk"
assert_charges '.round_trips == 0' stat "$images/disk"

# A qcow2 image needs creation, growth, truncation, holes and locks.
qemu-img create -q -f qcow2 "$images/guest.qcow2" 64M
hold guest -t none -d unmap "$images/guest.qcow2"
order guest "write -P 7 0 2M" "discard 0 1M" "read -P 7 1M 1M"
assert_fails 'Failed to get .* lock' qemu-io -c quit "$images/guest.qcow2"
guest_locks=$(locked_bytes "$images/guest.qcow2")
release guest
qemu-img check -q "$images/guest.qcow2"
assert_eq "$(qemu-img map --output=json -f raw "$images/guest.qcow2")" \
	"$(qemu-img map --output=json -f raw "$server/guest.qcow2")" "holes"
assert_eq "$(cd "$images" && echo *)" "disk guest.qcow2" "the listing"

# With a round trip of half a second, 16 writes in turn would take 8 s.
network_filesystem "$work/distant" 500000
random_file "$server/disk" 1
touch "$work/relay"
setpriv --pdeathsig KILL "$tools/relay_fs" "$network/disk" "$work/relay" &
mounts+=("$work/relay")
wait_until 30 mountpoint -q "$work/relay"
GUEST_IMAGE=$work/relay LD_PRELOAD=$tools/guest_open fio --name=threads --thread --numjobs=16 \
	--filename="$work/relay" --direct=1 --rw=write --size=4k --offset_increment=4k --verify=crc32c \
	--verify_state_save=0 --group_reporting --output-format=json --output="$work/fio.json" &
track $!
holds_guest_locks() {
	[ "$(locked_bytes "$work/relay")" = "$guest_locks" ]
}
wait_until 30 holds_guest_locks
wait $! || fail "fio failed on the relay"
sed -i '/^{/,$!d' "$work/fio.json"
assert_ge "$(gojq '.jobs[0].write.clat_ns.min' "$work/fio.json")" 500000000 "the shortest write, in ns"
assert_le "$(gojq '.jobs[0].write.runtime' "$work/fio.json")" 4000 "16 writes at once, in ms"
assert_fails "never opened" env GUEST_IMAGE="$work/relay" LD_PRELOAD="$tools/guest_open" true

printf '%s\n' op,offset,length r,8192,4096 w,8704,512 r,8192,1024 w,1073741824,8192 >"$work/trace"
"$tools/replay" create "$work/trace" "$images/traced" 512
assert_fails "wrong bytes" "$tools/replay" check "$work/trace" "$images/traced" 512
"$tools/replay" run "$work/trace" "$images/traced" 512
"$tools/replay" check "$work/trace" "$images/traced" 512
# The first read now finds what the first replay wrote.
assert_fails "wrong bytes at 9216" "$tools/replay" run "$work/trace" "$images/traced" 512
echo r,100,512 >>"$work/trace"
assert_fails "line 6 of the trace" "$tools/replay" run "$work/trace" "$images/traced" 512
