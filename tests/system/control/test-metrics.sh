#!/bin/bash
# The metrics count what happened, for every mount and for peerd, are those of the manual, and come
# over HTTP only when that is asked for.
own_mounts=yes
# The checker may have to be downloaded, which the test's own network namespace does not allow.
"$(dirname "$0")/../../../scripts/promtool" >/dev/null || exit
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"
# shellcheck source=tests/lib/metrics.sh
. "$root/tests/lib/metrics.sh"

scrape() { # PATH [CURL_OPTION]...
	curl -sS --noproxy '*' --max-time 30 "http://127.0.0.1:7448$1" "${@:2}"
}
status_of() { # PATH [CURL_OPTION]...
	scrape "$@" -o /dev/null -w '%{http_code}'
}

start_with_first_warm 2 1
first=$work/host1/mnt second=$work/host2/mnt
read_image 2 disk 64K
read_image 2 disk 256K
head -c 12288 /dev/urandom | dd of="$second/new" bs=4096 iflag=fullblock conv=fsync status=none
start_idle_guest 1 web
wait_until 30 on 1 status_is '.guests[0].held_bytes == 64 * 4096'

"$bin/vmcachectl" metrics | check_metrics
assert_eq "$(metric up)" 2 "mounts that are up"
for source in peer cache; do
	assert_eq "$(metric read_bytes_total "$second\",source=\"$source")" $MiB "bytes from the $source"
done
requests=request_duration_seconds
assert_eq "$(metric ${requests}_count "$second\",request=\"read\",source=\"peer")" 16 "reads from peers"
assert_eq "$(metric ${requests}_bucket "$second\",request=\"read\",source=\"cache\",le=\"+Inf")" 4 hits
assert_eq "$(metric ${requests}_count "$second\",request=\"write")" 3 writes
assert_eq "$(metric ${requests}_count "$second\",request=\"flush")" 1 flushes
assert_eq "$(metric image_write_bytes_total 'image="new"')" 12288 "bytes written to an image"
assert_eq "$(metric process_reads_total "name=\"web\",pid=\"$guest\"")" 64 "a guest's reads"
assert_eq "$(metric guest_held_bytes 'name="web"')" $((64 * 4096)) "what a guest holds"
assert_eq "$(metric peerd_peer_fetched_bytes_total host2/socket)" "$(peer_row 2 1 .fetched_bytes)" \
	"bytes that peerd fetched"
assert_eq "$(metric peerd_peer_up)" 2 "peers that are up"
assert_eq "$(sed -n '/^\.Sh METRICS$/,/^\.Sh /s/^\.It Va //p' "$root/man/vmcachectl.8" | tr -s ' ,' '\n' | sort)" \
	"$(sed -nE 's/^# TYPE vmcachefs_([a-z_]*) .*/\1/p' "$work/metrics" | sort)" "metrics in vmcachectl(8)"

assert_eq "$(ss -Hltn | grep -vc ":$port ")" 0 "listeners besides peerd's"
"$bin/vmcachectl" metrics --listen 127.0.0.1:7448 &
listener=$!
track $listener
wait_until 30 scrape /metrics -o /dev/null 2>/dev/null
assert_fails "7448: Address already in use" "$bin/vmcachectl" metrics --listen 127.0.0.1:7448
assert_fails "use HOST:PORT" "$bin/vmcachectl" metrics --listen 7448
assert_eq "$(grep -E '^(Uid|Gid|Groups|CapPrm|CapBnd|NoNewPrivs)' "/proc/$listener/status" | cut -f2- | xargs)" \
	"$(printf '65534 %.0s' {1..8})0000000000000000 0000000000000000 1" "the listener's privileges"
read -r collector <"/proc/$listener/task/$listener/children" || true
assert_eq "$(ss -Htanp | grep -c "pid=$collector,")" 0 "network sockets of the process that is root"
exec {idle}<>/dev/tcp/127.0.0.1/7448
echo "no HTTP at all" >/dev/tcp/127.0.0.1/7448
assert_eq "$(status_of /other)" 404 "another path"
assert_eq "$(status_of /metrics -X POST)" 501 "another method"
exec {idle}<&-

# A mount that hangs costs a scrape its own figures, and no more. Nor does it hold up an upgrade of all.
on 1 find_worker
kill -STOP "$worker"
"$bin/vmcachectl" upgrade --all >"$work/upgrade" 2>&1 &
upgrade=$!
track $upgrade
scrape /metrics | check_metrics
! wait $upgrade || fail "a mount that hangs was upgraded"
kill -CONT "$worker"
grep -q "now serves $second" "$work/upgrade" || fail "the other was not upgraded: $(<"$work/upgrade")"
assert_eq "$(metric up "$first") $(metric up "$second")" "0 1" "mounts that are up"
on 2 stop_mount
scrape /metrics | check_metrics
assert_eq "$(grep -c "$second" "$work/metrics")" 0 "series of a mount that has gone"
kill $listener
wait $listener || fail "the listener exited with status $?"
has_exited "$collector" || fail "the collector has outlived the listener"
