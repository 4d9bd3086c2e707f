#!/bin/bash
# A cache that has been swapped out, inside a guest.
# timeout: 300
. "$(dirname "$0")/lib.sh"

truncate -s 128M "$work/swap"
inside -d "$work/swap" 6.12 "$work/console" tests/vm/inside/swap.sh
