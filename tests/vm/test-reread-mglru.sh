#!/bin/bash
# A Linux guest that evicts by MGLRU, and rereads a file larger than its RAM,
# needs at most two thirds of the storage reads with rescue that it needs with frequency.
# timeout: 400
# shellcheck source=tests/vm/reread.sh
. "$(dirname "$0")/reread.sh"

assert_rescue_beats_frequency y
