#!/bin/bash
# Quotas, which need a kernel of the test's own, and the mount's features on Linux 6.1.
. "$(dirname "$0")/lib.sh"

inside -M quota_v2 6.1 "$work/console" tests/vm/inside/directory.sh
