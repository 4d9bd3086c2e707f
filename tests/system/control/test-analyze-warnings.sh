#!/bin/bash
# `analyze` finds what defeats deduplication in images that the real tools made, and survives
# damaged ones.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

assert_warnings() { # IMAGE [PATTERN]...: one for each warning
	local lines pattern i=0
	"$bin/vmcachectl" analyze --json "$1" >"$work/result"
	mapfile -t lines < <(gojq -r '.images[].warnings[] | "\(.kind): \(.detail); \(.remedy)"' "$work/result")
	assert_eq "${#lines[@]}" $(($# - 1)) "warnings for $1 (${lines[*]})"
	for pattern in "${@:2}"; do
		[[ ${lines[i++]} =~ $pattern ]] || fail "$1: expected '$pattern' in: ${lines[*]}"
	done
}
partitioned() { # NAME SFDISK_LINE...
	truncate -s 64M "$1"
	printf '%s\n' "${@:2}" | sfdisk -q "$1" >/dev/null
}

cd "$images"
partitioned aligned 'label: dos' 2048,20480 22528,20480
partitioned old 'label: dos' 63,20480 22528,,E 24577,10240 40960,10240
partitioned gpt 'label: gpt' 'first-lba: 34' 34,2014 2048,20480 22531,20480
assert_warnings aligned
old=("misaligned: partition 1 starts at sector 63.*virt-resize" "partition 5 starts at sector 24577")
assert_warnings old "${old[@]}"
assert_warnings gpt "partition 3 starts at sector 22531"
for options in cluster_size=64k compat=0.10 extended_l2=on; do
	qemu-img convert -O qcow2 -o $options old old.qcow2
	assert_warnings old.qcow2 "${old[@]}"
done
qemu-img convert -O qcow2 -o cluster_size=1k aligned tiny.qcow2
assert_warnings tiny.qcow2 "misaligned: its clusters have only 1024 bytes"

head -c $((3 * MiB)) <(yes) >text
qemu-img convert -c -O qcow2 text compressed.qcow2
assert_warnings compressed.qcow2 "compressed: 3.0 MiB of it.*qemu-img convert"
grep -q "^warning compressed.qcow2: 3.0 MiB" <<<"$("$bin/vmcachectl" analyze compressed.qcow2)" ||
	fail "the plain form has no warning"

qemu-img create -q -f qcow2 --object secret,id=key,data=word -o encrypt.format=aes,encrypt.key-secret=key \
	secret.qcow2 1M
assert_warnings secret.qcow2 "encrypted: it is an encrypted qcow2"
printf 'LUKS\xba\xbe\0\2' | put aligned $((22528 * 512))
assert_warnings aligned "encrypted: partition 2 is encrypted"

truncate -s $((200 * KiB)) compressed.qcow2
assert_warnings compressed.qcow2 "damaged: .*qemu-img check"
RANDOM=${SEED:-1}
mkdir damaged
qemu-img convert -O qcow2 -o cluster_size=4k old small.qcow2
for i in {1..24}; do
	cp small.qcow2 "damaged/$i"
	# The header's fields, the first table, and the first of the next level.
	places=($((20 + RANDOM % 60)) $((12288 + RANDOM % 16)) $((16384 + RANDOM % 16)))
	printf %b "\\x$((RANDOM % 100))\\xff" | put "damaged/$i" "${places[i % 3]}"
done
assert_eq "$(timeout 60 "$bin/vmcachectl" analyze --json damaged | gojq '.images | length')" 24 \
	"damaged images that were analyzed"
