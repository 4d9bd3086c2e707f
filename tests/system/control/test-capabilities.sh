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

# Without CAP_SETPCAP the worker cannot set its secure bits, and must still create files for a user
# who has access only by a supplementary group.
stop_mount
setpriv --bounding-set -setpcap "$bin/vmcachefs" -f "$images" "$mnt" -o "config=/dev/null,state_dir=$state" &
daemon_of[$mnt]=$!
wait_until 30 answers
install -d -m 770 -g 4242 "$mnt/team"
setpriv --reuid=65534 --regid=65534 --groups=4242 touch "$mnt/team/file"
assert_eq "$(stat -c %u "$images/team/file")" 65534 "the owner of a file made without CAP_SETPCAP"
