#!/bin/bash
# A live migration between two hosts with their images on one NFS export.
. "$(dirname "$0")/nfs-lib.sh"
# shellcheck source=../../system/migration.sh
. "$root/tests/system/migration.sh"

export QEMU_MODULE_DIR=/
qemu_options=(-L /) patience=200
migrate_around "$mnt" "$other" "$there" 1
