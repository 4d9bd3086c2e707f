#!/bin/bash
# kmod-scrubber's reports of where guests read and write, on Linux 6.1.
# timeout: 500
. "$(dirname "$0")/lib.sh"

test_address_reports 6.1
