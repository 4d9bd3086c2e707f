#!/bin/bash
# Every thread of a worker has only the capabilities that docs/design/security.md lists, and can gain none.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

start_mount
echo data >"$mnt/file"
find_worker
documented=$(grep -o 'CAP_[A-Z_]*' "$root/docs/design/security.md" | sort -u | xargs)
mask=0
for name in $documented; do
	mask=$((mask | 1 << $(awk -v name="$name" '$1 == "#define" && $2 == name { print $3 }' /usr/include/linux/capability.h)))
done
own=$(awk '$1 == "CapEff:" { print $2 }' /proc/$$/status)
assert_eq "$(awk '/^Cap(Prm|Eff|Bnd):/ { print $2 }' "/proc/$worker/task/"*/status | sort -u)" \
	"$(printf %016x $((mask & 0x$own)))" "the capabilities"
assert_eq "$(awk '/^NoNewPrivs:/ { print $2 }' "/proc/$worker/task/"*/status | sort -u)" 1 NoNewPrivs
