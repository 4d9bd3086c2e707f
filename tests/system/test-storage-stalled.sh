#!/bin/bash
# Requests wait for a stalled device and then succeed. However many they are, hits on another image
# of that device go on.
# shellcheck source=tests/system/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=tests/system/faults.sh
. "$root/tests/system/faults.sh"

faulty_images 64M
random_file "$work/hot" 2
random_file "$work/cold" 8
add_image "$work/hot" hot
add_image "$work/cold" read
add_image "$work/cold" written
start_mount cache_size=64M
ctl index "$mnt/hot" "$mnt/written"
assert_same "$mnt/hot" "$work/hot"
worker=$(status .pid)

load() { # NAME read|write KIBIBYTES REQUESTS
	fio --name=load --filename="$mnt/$1" --rw="$2" --bs="$3k" --iodepth=$((8192 / $3)) \
		--numjobs=$(($3 * $4 / 8192)) --size=8M --ioengine=libaio --direct=1 --thread \
		--buffer_pattern=0x5a --output=/dev/null &
	track $!
	loads+=($!)
}

# Each stuck request has a thread.
hit_until_stuck() { # REQUESTS
	local threads=("/proc/$worker/task/"*) began=${EPOCHREALTIME/./} took
	timeout -s KILL 10 cmp "$mnt/hot" "$work/hot" || fail "no hit with ${#threads[@]} threads"
	took=$(((${EPOCHREALTIME/./} - began) / 1000))
	slowest=$((took > slowest ? took : slowest))
	[ ${#threads[@]} -ge "$1" ]
}

loads=() slowest=0
begin_fault stall
load written write 1024 192
load read read 128 512
wait_until 20 hit_until_stuck 704
sync "$mnt/written" &
track $!
loads+=($!)
hit_until_stuck 704
echo "the slowest pass over the cached image took $slowest ms"
for pid in "${loads[@]}"; do
	! has_exited "$pid" || fail "a request ended while the device was stalled"
done

end_fault stall
for pid in "${loads[@]}"; do
	wait "$pid" || fail "a request failed after the stall"
done
assert_same "$mnt/read" "$work/cold"
assert_same "$mnt/written" <(head -c 8M /dev/zero | tr '\0' Z)
ctl verify "$mnt"
stop_mount
