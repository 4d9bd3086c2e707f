#!/bin/bash
# Both scanners on every kind of memory, what the module refuses, and what a scan costs.
. "$(dirname "$0")/lib.sh"

mkswap /dev/ram0 >/dev/null
swapon /dev/ram0
echo 4 >/proc/sys/vm/nr_hugepages
# With less than 512 MiB the kernel turns huge pages off.
echo madvise >/sys/kernel/mm/transparent_hugepage/enabled
echo 1 >/sys/kernel/mm/transparent_hugepage/use_zero_page

load_module
assert_eq "$(stat -c '%a %u' /dev/vmcache_scrubber)" "600 0" "the device's mode and owner"
"$tools/scanner_ioctl"
for scanner in module user; do
	"$bin/unit/test_scanner" $scanner
	"$tools/scanner_memory" $scanner
done
"$tools/scanner_cost" 64 | tee "$work/cost"
grep -q ratio "$work/cost" || fail "the scanners were not compared"

! rmmod vmcache_scrubber 3</dev/vmcache_scrubber 2>/dev/null || fail "unloaded while open"
unload_module
swapoff /dev/ram0
echo 0 >/proc/sys/vm/nr_hugepages
