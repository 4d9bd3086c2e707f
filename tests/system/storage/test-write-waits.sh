#!/bin/bash
# A write does not wait for another write, nor for the index.
# concurrent
# both engines
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"
# shellcheck source=tests/lib/faults.sh
. "$root/tests/lib/faults.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"
# shellcheck source=tests/lib/client.sh
. "$root/tests/lib/client.sh"

printf '%s\n' 6.2 "$(uname -r)" | sort -VC || skip "parallel direct writes need Linux 6.2"

faulty_images 32M
letters o "$MiB" | put "$images/disk" 0 conv=fsync
sync -f "$images"
start_mount
ctl index "$mnt/disk"
for name in first second; do
	start_client $name "$mnt/disk"
	request $name lock
done

echo "Two synchronous writes are on their way to storage together"
device_has_two_writes() {
	local writes
	read -r _ writes <"/sys/block/${loop##*/}/inflight"
	[ "$writes" -ge 2 ]
}
begin_fault stall
send_request first "write 0 4096 A"
send_request second "write $((64 * KiB)) 4096 B"
wait_until 10 device_has_two_writes
end_fault stall
assert_answer first 1 "its write"
assert_answer second 1 "its write"

echo "While no flush of the image or the index ends, writes go on, also after their write intents expire"
trace_worker fsync,fdatasync -e inject=fsync,fdatasync:delay_exit=120s
sleep 5.5
request first "write 8192 4096 C 100" 100
wait_until 10 has_traced 2 DELAYED
request first "write 8192 4096 D 100" 100
request second "read 0 12288" "12288 AD"
stop_tracing
stop_client first
stop_client second
ctl verify "$mnt/disk"
