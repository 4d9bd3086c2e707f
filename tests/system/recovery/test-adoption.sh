#!/bin/bash
# The cache outlives its worker. Damage to its memory costs only those blocks, also if an upgrade
# comes first, and an adoption that crashes is not tried again.
# concurrent
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

counted_images
fio --name=write --filename="$work/disk" --size=24m --bs=1m --rw=write --refill_buffers \
	--buffer_compress_percentage=60 --buffer_compress_chunk=4k --output=/dev/null
head -c 8M /dev/urandom >>"$work/disk"
add_image "$work/disk" disk
start_mount cache_size=28M,guest_scan=off
read_back() { # AT_LEAST AT_MOST WHAT
	assert_device_reads "$@" assert_same "$mnt/disk" "$work/disk"
}
holds_all() {
	ctl warm "$mnt/disk" >/dev/null
	status_is ".cache.data_bytes == 32 * $MiB"
}
fill() {
	await_adoption
	wait_until 60 holds_all
	ctl sync
}
memory_files() { # PID
	find "/proc/$1/fd" -lname '*vmcachefs-arena*' | wc -l
}
holds_one_arena() {
	[ "$(memory_files "${daemon_of[$mnt]}")" = 1 ]
}
stop_and_scribble() {
	local arena tables
	find_worker
	before_cleanup="kill -CONT $worker"
	kill -STOP "$worker"
	arena=$(find "/proc/${daemon_of[$mnt]}/fd" -lname '*vmcachefs-arena*')
	tables=$(find "/proc/${daemon_of[$mnt]}/fd" -lname '*vmcachefs-tables*')
	"$tools/scribble" "$arena" "${SEED:-1}" 200 16
	"$tools/scribble" "$arena" "${SEED:-1}" 200 8 262144 2048
	"$tools/scribble" "$arena" "${SEED:-1}" 10 8 262144 32
	"$tools/scribble" "$tables" "${SEED:-1}" 50 4
	printf 'no header' | put "$arena" 0
	before_cleanup=:
}
# Traces the supervisor, and so its next workers. Only adoption seeks in the arena.
tamper_with_adoption() { # STRACE_INJECTION
	strace -qq -f -p "${daemon_of[$mnt]}" -o /dev/null -P '/memfd:vmcachefs-arena (deleted)' \
		-P /memfd:vmcachefs-arena -e trace=lseek -e "inject=lseek:$1" 2>/dev/null &
	tracer=$!
	track $tracer
	worker=${daemon_of[$mnt]} wait_until 10 is_traced
}

fill
assert_ge "$(status .cache.compressed_blocks)" 1000 "compressed blocks"
kill_worker
read_back 0 0 "straight after a kill"
await_adoption
assert_eq "$(status .cache.data_bytes)" $((32 * MiB)) "adopted data"
assert_le "$(status .cache.bytes)" $((28 * MiB)) "the cache's memory"
wait_until 10 holds_one_arena

stop_and_scribble
kill_worker
await_adoption
read_back 4096 $((6 * MiB)) "after damage"
grep -q "blocks of the last worker's cache were damaged" "$work/daemon.log"

# A slow adoption: blocks come from the old memory, which the two upgrades pass on unchecked.
fill
tamper_with_adoption delay_enter=300000
kill_worker
read_back 0 0 "during an adoption"
assert_le "$(status .cache.bytes)" $((30 * MiB)) "the two caches' memory"
upgrade_worker
status_is .cache.adopting
read_back 0 0 "after an upgrade during an adoption"
stop_tracing
fill
wait_until 10 holds_one_arena
tamper_with_adoption delay_enter=300000
stop_and_scribble
kill_worker
upgrade_worker
status_is '.cache.adopting and .cache.unadopted_bytes > 0'
read_back 4096 $((12 * MiB)) "after damage and an upgrade"
stop_tracing

# drop and a smaller size apply to what is not adopted yet.
fill
tamper_with_adoption delay_enter=20000
kill_worker
ctl set cache_size=8M
assert_le "$(status .cache.bytes)" $((11 * MiB)) "memory after shrinking during an adoption"
ctl drop >/dev/null
await_adoption
assert_eq "$(status '.cache.blocks + .cache.unadopted_bytes')" 0 "what is left after a drop"
stop_tracing
ctl set cache_size=28M

fill
restarts=$(status .supervisor.restarts)
tamper_with_adoption signal=KILL:when=5
kill_worker
wait_until 30 status_is ".supervisor.restarts == $((restarts + 2))"
assert_eq "$(status '"\(.cache.adopting) \(.cache.blocks)"')" "false 0" "the cache after a failed adoption"
stop_tracing
read_back $((32 * MiB)) $((32 * MiB)) "after a failed adoption"
wait_until 10 holds_one_arena
