#!/bin/bash
# A live migration between two NFS clients, all inside a guest. SERIES chooses its kernel.
. "$(dirname "$0")/lib.sh"

qemu=(-P qemu-system-x86_64 -P qemu-img -P qemu-io)
for file in /usr/share/qemu/{qboot.rom,multiboot_dma.bin,kvmvapic.bin} \
	/usr/lib/x86_64-linux-gnu/qemu/accel-tcg-x86_64.so; do
	qemu+=(-F "$file")
done
inside_with_nfs "${qemu[@]}" -m 1024 -t 900 "${SERIES:-6.12}" "$work/console" \
	tests/vm/inside/nfs-migration.sh
