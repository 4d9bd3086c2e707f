#!/bin/bash
# Two NFS clients and their server, inside a guest. SERIES chooses its kernel.
# timeout: 400
. "$(dirname "$0")/lib.sh"

inside_with_nfs -t 300 "${SERIES:-6.12}" "$work/console" tests/vm/inside/nfs.sh
