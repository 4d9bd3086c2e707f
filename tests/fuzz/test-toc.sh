#!/bin/bash
# Fuzzes the disk tier's parsers briefly. RUNS=N makes it longer.
set -euo pipefail
cd "$(dirname "$0")/../.."

corpus=$(mktemp -d)
trap 'rm -rf "$corpus"' EXIT

printf 'vmcachefs tier\n\0\1\0\0\0\1\0\0\0' >"$corpus/header"
printf 'firstkey\0\340otherkey\10\40' >"$corpus/entries"
# A block of one letter, compressed.
{
	printf '\32\0\37a\1\0'
	printf '\377%.0s' {1..15}
	printf '\366\120aaaaa'
} >"$corpus/record"

# clang 14's sanitizers cannot start under the wider address randomisation of newer kernels.
setarch -R build/fuzz/toc -artifact_prefix=build/fuzz/ -timeout=20 -verbosity=0 \
	-seed="${SEED:-1}" -runs="${RUNS:-50000}" -max_len=17000 -print_final_stats=1 "$corpus"
