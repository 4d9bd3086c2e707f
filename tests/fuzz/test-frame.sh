#!/bin/bash
# Fuzzes the frame parser briefly, starting from a frame of each type. RUNS=N makes it longer.
set -euo pipefail
cd "$(dirname "$0")/../.."
. tests/lib/frames.sh

corpus=$(mktemp -d)
trap 'rm -rf "$corpus"' EXIT

hello peer >"$corpus/hello"
while read -ra words; do
	frame "${words[@]}" >"$corpus/${words[0]}"
done <<END
ping
pong 8:4096
state 4:7 4:5000
fetch 8:5 4:100 32:1 32:2
keep 8:2 4:100 32:1
answer 8:4 8:1 4096:1
ask_digests 8:4096 8:1 8:1 8:256 4:3 4:100 2:0x61
digests 256:0x0102 32:1
holdings 8:3 8:2
summary_start 8:1 8:64
summary_range 8:0 8:1 8:2
summary_delta 4:1 8:2
lend 8:1 4096:1
blame
report 2:0x7d7b
peeked 32:1 32:2
ask_proven 8:0x2000000000000001 8:4096 8:1 8:1 8:256 4:3 4:100 2:0x61
pools 8:1 8:2
END
# Enough to make the stream reader move what it has to the front of its buffer.
for _ in {1..70}; do
	cat "$corpus"/{lend,fetch}
done >"$corpus/stream"

fuzz() { # ARGUMENT...
	# clang 14's sanitizers cannot start under the wider address randomisation of newer kernels.
	setarch -R build/fuzz/frame -artifact_prefix=build/fuzz/ -timeout=20 -verbosity=0 "$@"
}

fuzz "$corpus/stream"
fuzz -seed="${SEED:-1}" -runs="${RUNS:-30000}" -max_len=9000 -print_final_stats=1 "$corpus"
