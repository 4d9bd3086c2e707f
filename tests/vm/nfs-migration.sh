#!/bin/bash
# A live migration between two NFS clients, all inside a guest.
#
#   SERIES=6.1   choose the guest's kernel (6.12)
#   CONTROL=1    run QEMU directly on the NFS mounts, without vmcachefs
#   RECALLS=N    do not migrate, but try N times to provoke the NFS client's deadlock that
#                docs/design/testing.md describes
. "$(dirname "$0")/lib.sh"

[[ ${CONTROL:=0} == [01] ]] || fail "CONTROL=$CONTROL: use 0 or 1"
[[ ${RECALLS:=0} =~ ^(0|[1-9][0-9]*)$ ]] || fail "RECALLS=$RECALLS: use a number of rounds"
script=nfs-migration.sh
[ "$RECALLS" = 0 ] || script=nfs-migration-recall.sh

qemu=(-P qemu-system-x86_64 -P qemu-img -P qemu-io)
for file in /usr/share/qemu/{qboot.rom,multiboot_dma.bin,kvmvapic.bin} \
	/usr/lib/x86_64-linux-gnu/qemu/accel-tcg-x86_64.so; do
	qemu+=(-F "$file")
done
inside_with_nfs "${qemu[@]}" -a "CONTROL=$CONTROL RECALLS=$RECALLS" -m 1024 \
	-t $((900 + 10 * RECALLS)) "${SERIES:-6.12}" "$work/console" "tests/vm/inside/$script"
