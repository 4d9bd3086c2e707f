#!/bin/bash
# Usage: curve.sh TRACE.xz
# How far the miss-ratio curve is from an exact LRU stack, on a trace of 32-bit block numbers.
set -euo pipefail

if [ $# != 1 ]; then
	echo "usage: $0 TRACE.xz" >&2
	exit 2
fi
xz -dc "$1" | "$(dirname "$0")/../../build/tools/curve_error"
