#!/bin/bash
# Usage: upgrade.sh [COMMIT]
# Mounts with an earlier release (ffe18f3), and under verifying writes and a QEMU that holds an image,
# upgrades to this build, kills its workers, and goes back. The supervisor stays the old one.
. "$(dirname "$0")/lib/lib.sh"
. "$root/tests/lib/qemu.sh"
. "$root/tests/lib/restart.sh"
# shellcheck source=lib/network.sh
. "$root/tests/lib/network.sh"
# shellcheck source=lib/release.sh
. "$root/tests/lib/release.sh"

build_release "${1:-ffe18f3}"
new=$bin
mkdir "$work/bin"
bin=$work/bin
install_program() { # DIRECTORY
	rm -f "$bin"/*
	cp "$1"/vmcache{fs,ctl} "$bin"
}

network_filesystem "$images" 100
truncate -s 16M "$server/load"
qemu-img create -q -f qcow2 -o preallocation=full "$server/held" 16M
install_program "$old"
start_mount
hold guest -f qcow2 -t none "$mnt/held"
order guest "write -P 1 0 1M"
locks=$(locked_bytes "$images/held")
[ -n "$locks" ] || fail "QEMU has no locks"
start_load "$mnt/load" 16

pattern=1
for program in "$new" "$old" "$new"; do
	install_program "$program"
	upgrade_worker
	cmp "/proc/$(status .pid)/exe" "$program/vmcachefs"
	for _ in {1..10}; do
		order guest "read -P $pattern 0 1M" "write -P $((++pattern)) 0 1M"
		kill_worker
	done
	assert_eq "$(locked_bytes "$images/held")" "$locks" "the locked bytes"
done
stop_load

# What needs a new handshake is refused as before, and doctor says how to get it.
assert_eq "$(echo "map shared" | "$tools/pages" "$mnt/load" | xargs)" "0 ENODEV" "a shared mapping"
grep -q "earlier release.*shared_mappings" <<<"$(ctl doctor)" || fail "doctor does not advise a remount"

# The locks that the old worker took are known to be a guest's.
order guest "write -P 99 0 4k"
before=$(network_counts)
for block in {1..50}; do
	order guest "write -P 99 $((4 * block))k 4k"
done
assert_le "$(round_trips_since "$before" | gojq .stats)" 10 "stats for 50 writes"
release guest
qemu-img check -q "$mnt/held"
assert_same "$mnt/load" "$server/load"
ctl verify "$mnt"
assert_eq "$(status '.index.stale + .storage_errors')" 0 "troubles"
remount
assert_eq "$(status '.needs_remount | length')" 0 "missing features after a remount"
echo passed
