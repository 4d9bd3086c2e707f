#!/bin/bash
# A real live migration between two mounts of one directory, while the guest writes and verifies.
# concurrent
# shellcheck source=tests/lib/migration.sh
. "$(dirname "$0")/../../lib/migration.sh"

mkdir "$work/other"
start_mount
mnt=$work/other state=$work/other-state start_mount
migrate_around "$mnt" "$work/other" "$images" 1
