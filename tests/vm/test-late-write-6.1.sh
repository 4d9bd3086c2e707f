#!/bin/bash
# A killed worker's write does not land on a later one, on a kernel that cannot send requests again.
# timeout: 400
. "$(dirname "$0")/lib.sh"

inside -t 300 6.1 "$work/console" tests/system/recovery/test-restart-late-write.sh
