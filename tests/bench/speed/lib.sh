# shellcheck shell=bash
# Sourced by each section of the speed benchmark: rounds, jobs and samples.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../lib/lib.sh"
# shellcheck source=tests/lib/network.sh
. "$root/tests/lib/network.sh"
# shellcheck source=tests/bench/speed/contenders.sh
. "$root/tests/bench/speed/contenders.sh"

: "${SAMPLES:?start this with tests/bench/run}" "${ROUNDS:?}" "${JOB_MS:?}" "${MEBIBYTES:?}"
round=0 storage=local ticks_per_second=$(getconf CLK_TCK)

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
	[readers-100]="--rw=randread --bs=4k --numjobs=100"
	[sequential]="--rw=read --bs=1m"
	[write-1]="--rw=randwrite --bs=4k --refill_buffers"
	[write-16]="--rw=randwrite --bs=4k --refill_buffers --numjobs=16"
	[write-32]="--rw=randwrite --bs=4k --refill_buffers --ioengine=libaio --iodepth=32"
	[write-flush]="--rw=randwrite --bs=4k --refill_buffers --fdatasync=1"
	[sustained]="--rw=write --bs=1m --refill_buffers --ioengine=libaio --iodepth=4"
	[occasional]="--rw=randwrite --bs=4k --refill_buffers --rate_iops=10"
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

# Points $images at the local disk, or at a network filesystem with a round trip of 1 ms.
use_storage() { # local|network
	storage=$1 images=$work/images
	if [ "$storage" = network ]; then
		images=$work/network
		[ -d "$images" ] || network_filesystem "$images" 1000
	fi
}

# Calls a function for each round on the local disk, and then on the network with the same images.
on_each_storage() { # FUNCTION
	sync -f "$work"
	each_round "$1"
	use_storage network
	cp "$work/images"/* "$server/"
	each_round "$1"
}

# By the count of the stand-in, or of the block device under $images; 0 if there is none.
storage_bytes() {
	local sectors=0 counts
	if [ "$storage" = network ]; then
		network_counts | cut -d ' ' -f 6
		return
	fi
	counts=/sys/dev/block/$(stat -c %Hd:%Ld "$images")/stat
	[ ! -e "$counts" ] || read -r _ _ sectors _ <"$counts"
	echo $((sectors * 512))
}

# Leaves fio's report in $work/job.json. With GUEST_IMAGE set, fio opens that file as QEMU does.
run_fio() { # FIO_OPTION...
	timeout --foreground -k 5 $((60 + JOB_MS / 1000)) \
		env ${GUEST_IMAGE:+"LD_PRELOAD=$tools/guest_open"} fio --thread --invalidate=0 \
		--allow_file_create=0 --disk_util=0 --eta=never --output-format=json \
		--output="$work/job.json" "$@" || return
	# fio puts its remarks before the JSON.
	sed -i '/^{/,$!d' "$work/job.json"
}

# Prints the processor time of the process $metered, if that is set. Unlike the finer counts of its
# threads, this one includes those that have ended.
metered_microseconds() {
	local fields=()
	[ -z "${metered:-}" ] || read -ra fields <"/proc/$metered/stat"
	echo $(((fields[13] + fields[14]) * 1000000 / ticks_per_second))
}

# Runs fio for JOB_MS at the most, and records a sample.
job() { # WORK CONTENDER KIND FIO_OPTION...
	local options before cpu_before direct=1
	read -ra options <<<"${fio_options[$3]}"
	[ "$2" != page-cache ] || direct=0
	before=$(storage_bytes) cpu_before=$(metered_microseconds)
	run_fio --name=job --group_reporting --direct=$direct --runtime="${JOB_MS}ms" \
		--randseed=$((round + 1)) "${options[@]}" "${@:4}" || fail "$1: fio failed on $2"
	record "$1" "$2" "(.jobs[0] | if .write.io_bytes > 0 then .write else .read end | {
		iops, bytes: .io_bytes, mib_s: (.bw_bytes / $MiB), mean_us: (.lat_ns.mean / 1000),
		median_us: (.clat_ns.percentile[\"50.000000\"] / 1000),
		p99_us: (.clat_ns.percentile[\"99.000000\"] / 1000),
		${metered:+cpu_us: ($(($(metered_microseconds) - cpu_before)) / .total_ios),}
		storage_bytes: $(($(storage_bytes) - before)) })" "$work/job.json"
}

# A job on the contender's file, through one open that holds a guest's locks.
guest_job() { # WORK CONTENDER KIND FIO_OPTION...
	# The loader only warns of a missing library, and fio would go on without the locks.
	[ -e "$tools/guest_open" ] || fail "$tools/guest_open is missing; run make tools"
	GUEST_IMAGE=${path_of[$2]} job "$@" --filename="${path_of[$2]}"
}

read_through() { # FILE
	dd if="$1" of=/dev/null bs=1M status=none
}

# For a contender that is being served and has read its file.
hit() { # KIND CONTENDER
	job "hit-$1" "$2" "$1" --filename="${path_of[$2]}" --time_based --norandommap
}

# QEMU takes a guest's locks on a qcow2 image, but not on a raw file. Every cluster has data.
new_qcow2() { # PATH SIZE
	new_file "$work/content" "$2"
	qemu-img convert -f raw -O qcow2 "$work/content" "$1"
	rm "$work/content"
}

# Writes blocks of 4 KiB to disk.qcow2 with QEMU's own block layer, and records a sample.
qemu_writes() { # WORK CONTENDER AIO DEPTH [BENCH_OPTION]...
	local count report
	# qemu-img takes a count and no time, so this is roughly what the relay does in JOB_MS.
	if [ "$storage" = network ]; then
		count=$((JOB_MS * ($4 > 1 ? $4 / 2 : 1)))
	else
		count=$((JOB_MS * ($4 > 1 ? 20 : 8)))
	fi
	serve_indexed "$2" disk.qcow2
	# It cannot write at random. A step of a prime number of blocks scatters the writes instead.
	report=$(timeout --foreground -k 5 $((60 + JOB_MS / 10)) qemu-img bench -w -f qcow2 -t none \
		-i "$3" -d "$4" -c $count -s 4k -S $((4099 * 4))k --pattern=$((RANDOM % 255 + 1)) \
		"${@:5}" "${path_of[$2]}") || fail "$1: qemu-img bench failed on $2"
	[[ $report =~ completed\ in\ ([0-9.]+)\ seconds ]] || fail "qemu-img bench gave no time: $report"
	record "$1" "$2" "{ iops: ($count / ([${BASH_REMATCH[1]}, 0.001] | max)) }"
	withdraw "$2"
}
