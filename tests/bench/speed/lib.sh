# shellcheck shell=bash
# Sourced by each section of the speed benchmark: rounds, jobs and samples.
# shellcheck source=tests/system/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../system/lib.sh"
# shellcheck source=tests/bench/speed/contenders.sh
. "$root/tests/bench/speed/contenders.sh"

: "${SAMPLES:?start this with tests/bench/run}" "${ROUNDS:?}" "${JOB_MS:?}" "${MEBIBYTES:?}"
round=0

# Before the harness's own cleanup, which would have bash announce each process that it kills.
finish() {
	local result=$? servers
	read -ra servers <<<"${servers_of[*]}"
	end_children "${servers[@]}"
	set +e
	(exit $result)
	cleanup
}
trap finish EXIT

declare -A fio_options=(
	[read-1]="--rw=randread --bs=4k"
	[read-32]="--rw=randread --bs=4k --ioengine=libaio --iodepth=32"
	[readers-4]="--rw=randread --bs=4k --numjobs=4"
	[sequential]="--rw=read --bs=1m"
	[write-1]="--rw=randwrite --bs=4k --refill_buffers"
	[write-32]="--rw=randwrite --bs=4k --refill_buffers --ioengine=libaio --iodepth=32"
)

# Calls a function once for each round.
each_round() { # FUNCTION
	for ((round = 0; round < ROUNDS; round++)); do
		"$1"
	done
}

# Calls FUNCTION WORK CONTENDER for each contender, starting with another one in each round.
in_turn() { # FUNCTION WORK CONTENDER...
	local names=("${@:3}") turn
	for ((turn = 0; turn < ${#names[@]}; turn++)); do
		"$1" "$2" "${names[(turn + round) % ${#names[@]}]}"
	done
}

record() { # WORK CONTENDER JQ_OBJECT [JSON_FILE]
	gojq -c --arg work "$1" --arg contender "$2" \
		"{ \$work, \$contender, round: $round } + $3" "${4:--n}" >>"$SAMPLES"
}

drop_pages() { # FILE...
	local file
	sync "$@"
	for file; do
		dd if="$file" iflag=nocache count=0 status=none
	done
}

# No two blocks are alike, and none compresses unless an option says so.
new_file() { # PATH SIZE [FIO_OPTION]...
	fio --name=fill --thread --filename="$1" --size="$2" --rw=write --bs=1m --direct=1 \
		--refill_buffers --randseed=$((RANDOM * 32768 + RANDOM)) --end_fsync=1 \
		--output=/dev/null "${@:3}"
}

# By the count of the block device under $images; 0 if there is none.
storage_bytes() {
	local sectors=0 counts
	counts=/sys/dev/block/$(stat -c %Hd:%Ld "$images")/stat
	[ ! -e "$counts" ] || read -r _ _ sectors _ <"$counts"
	echo $((sectors * 512))
}

# Runs fio for JOB_MS at the most, and records a sample.
job() { # WORK CONTENDER KIND FIO_OPTION...
	local options before direct=1
	read -ra options <<<"${fio_options[$3]}"
	[ "$2" != page-cache ] || direct=0
	before=$(storage_bytes)
	timeout --foreground -k 5 $((60 + JOB_MS / 1000)) fio --name=job --thread --group_reporting \
		--direct=$direct --invalidate=0 --allow_file_create=0 --disk_util=0 --eta=never \
		--runtime="${JOB_MS}ms" --randseed=$((round + 1)) --output-format=json \
		--output="$work/job.json" "${options[@]}" "${@:4}" || fail "$1: fio failed on $2"
	# fio puts its remarks before the JSON.
	sed -i '/^{/,$!d' "$work/job.json"
	record "$1" "$2" "(.jobs[0] | if .write.io_bytes > 0 then .write else .read end | {
		iops, bytes: .io_bytes, mib_s: (.bw_bytes / $MiB), mean_us: (.lat_ns.mean / 1000),
		p99_us: (.clat_ns.percentile[\"99.000000\"] / 1000),
		storage_bytes: $(($(storage_bytes) - before)) })" "$work/job.json"
}

read_through() { # FILE
	dd if="$1" of=/dev/null bs=1M status=none
}

# For a contender that is being served and has read its file.
hit() { # KIND CONTENDER
	job "hit-$1" "$2" "$1" --filename="${path_of[$2]}" --time_based --norandommap
}

# The contender starts afresh, and no block is read twice.
miss() { # KIND CONTENDER
	drop_pages "$images/disk"
	serve "$2" disk
	job "miss-$1" "$2" "$1" --filename="${path_of[$2]}"
	withdraw "$2"
}

# The ramp leaves out what only the first write to an image costs.
overwrite() { # KIND CONTENDER
	serve "$2" scratch
	job "$1" "$2" "$1" --filename="${path_of[$2]}" --time_based --ramp_time=200ms
	withdraw "$2"
}
