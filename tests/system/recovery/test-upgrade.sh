#!/bin/bash
# An upgrade runs the installed program and keeps cache, settings and counters. If that program does
# not start, the old one goes on.
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

built=$bin/vmcachefs
mkdir "$work/bin"
cp "$bin"/vmcache{fs,ctl} "$work/bin"
bin=$work/bin
install_script() { # COMMAND
	rm -f "$bin/vmcachefs"
	printf '#!/bin/bash\n%s\n' "$1" >"$bin/vmcachefs"
	chmod +x "$bin/vmcachefs"
}
still_hits() { # WHAT
	assert_device_reads 0 0 "$1" assert_same /dev/fd/3 "$work/disk"
}
holds_all() {
	assert_same "$mnt/disk" "$work/disk"
	status_is ".cache.data_bytes == 20 * $MiB"
}

counted_images
fio --name=write --filename="$work/disk" --size=20m --bs=1m --rw=write --refill_buffers \
	--buffer_compress_percentage=65 --buffer_compress_chunk=4k --output=/dev/null
add_image "$work/disk" disk
start_mount cache_size=8M
ctl set cache_size=16M image=other:bypass
exec 3<"$mnt/disk"
wait_until 60 holds_all
settings=$(ctl get) from_storage=$(status .read_bytes.storage)

rm "$bin/vmcachefs"
cp "$built" "$bin/vmcachefs"
ctl upgrade
assert_eq "$(stat -Lc %i "/proc/$(status .pid)/exe")" "$(stat -c %i "$bin/vmcachefs")" "the program"
still_hits "straight after an upgrade"
await_adoption
assert_ge "$(status .cache.compressed_blocks)" 1000 "compressed blocks"
still_hits "after the adoption"
assert_eq "$(ctl get)" "$settings" "the settings"
assert_eq "$(status .read_bytes.storage)" "$from_storage" "a counter"
wait_until 5 status_is ".shares[].pid == $$"

pid=$(status .pid)
rm "$bin/vmcachefs"
assert_fails "No such file.*old program goes on" ctl upgrade
install_script "exit 3"
assert_fails "exited with status 3" ctl upgrade
assert_eq "$(status .pid)" "$pid" "the worker after failed upgrades"

# This one fails only once the old worker has gone, for lack of address space.
if ! bin=${built%/*} sanitized; then
	install_script "ulimit -v 500000; exec '$built' \"\$@\""
	assert_fails "cannot set up the cache.*old program goes on" ctl upgrade
fi
still_hits "after failed upgrades"
await_adoption

# An image's blocks still count against its limit.
ctl set image=disk:limit=1M
assert_le "$(status .cache.data_bytes)" $((4 * MiB)) "cached data under a new limit"
settings=$(ctl get)

# A crash does not start what is installed.
kill_worker
assert_same /dev/fd/3 "$work/disk"
assert_eq "$(ctl get)" "$settings" "the settings after a crash"
assert_eq "$(status '.supervisor | "\(.restarts) \(.upgrades)"')" "1 1" "restarts and upgrades"
exec 3<&-
