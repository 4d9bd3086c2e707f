#!/bin/bash
# Usage: large-guests.sh [WORD]...
# Measures exclusive caching under stand-in guests of real size, at default settings but cache_size
# and without the module. It runs the rows whose names contain one of the words, or all. It fails
# if a row misses its target, or if rescue is worse than frequency by more than 2 reads in 100.
# Run it as root, after `make all tools`, with 18 GiB of free RAM. All rows take about 20 minutes.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../lib/guest.sh"

[ ! -e /dev/vmcache_scrubber ] || fail "unload vmcache_scrubber: these figures are without it"
GiB=$((1024 * MiB / BLOCK)) # in blocks
words=("$@") missed=()

is_chosen() { # ROW
	local word
	for word in "${words[@]:-}"; do
		[[ $1 != *"$word"* ]] || return 0
	done
	return 1
}

judge() { # ROW WHAT TENTHS TARGET_TENTHS
	local verdict=met
	if [ "$3" -gt "$4" ]; then
		verdict=MISSED
		missed+=("$1")
	fi
	printf '%-30s %-38s %6s   at most %5s: %s\n' "$1" "$2" "$(tenths "$3")" "$(tenths "$4")" $verdict
}

note() { # ROW WHAT TENTHS
	printf '%-30s %-38s %6s\n' "$1" "$2" "$(tenths "$3")"
}

# The defaults are those of the usual shape, and a caller's variables override them.
start_large_guest() { # GUEST
	# shellcheck disable=SC2086 # a list of options
	start_guest "$1" -pages "${cached:-$GiB}" -other $((${ram:-4} * GiB - ${cached:-$GiB})) \
		-piece "${piece:-512}" ${options:-} "$mnt/disk" 1
	tell "$1" request "${request:-16}"
	tell "$1" pace $((${rate:-100} * MiB / BLOCK))
}

now_us() {
	echo "${EPOCHREALTIME/[.,]/}"
}

cpu_totals() {
	status '"\([.guests[].scan_cpu_us] | add) \([.guests[].rescue_cpu_us] | add)"'
}

# Runs a command, and sets $scan_cpu and $rescue_cpu, in tenths of a percent of one core.
measure_cpu() { # COMMAND...
	local scans rescues scans_before rescues_before started elapsed
	read -r scans_before rescues_before < <(cpu_totals)
	started=$(now_us)
	"$@"
	elapsed=$(($(now_us) - started))
	read -r scans rescues < <(cpu_totals)
	scan_cpu=$((1000 * (scans - scans_before) / elapsed))
	rescue_cpu=$((1000 * (rescues - rescues_before) / elapsed))
}

run_workload() { # OPTIONS WARM_UP_ORDER MEASURED_ORDER
	remount "cache_size=${cache:-512M}$1"
	start_large_guest bench
	tell bench "$2"
	measure_cpu measure bench "$3"
	[ -z "${VERBOSE:-}" ] || guest_status bench tojson
	kill_guest bench
}

# The third and fourth pass over a quarter more than the guest's page cache are counted.
loop_row() { # ROW
	local blocks=$((${cached:-$GiB} * 5 / 4))
	is_chosen "$1" || return 0
	run_workload "" "loop $blocks $((2 * blocks))" "loop $blocks $((2 * blocks))"
	judge "$1" "storage reads for 100 misses" "$storage_reads" 100
	judge "$1" "scans, percent of a core" "$scan_cpu" 100
	note "$1" "copying rescues, percent of a core" "$rescue_cpu"
}

# Where exclusion cannot work, the rule must fall back to frequency.
fallback_row() { # ROW [OPTIONS]
	local blocks=$((GiB * 5 / 4)) baseline
	is_chosen "$1" || return 0
	run_workload ,policy=frequency "loop $blocks $((2 * blocks))" "loop $blocks $((2 * blocks))"
	baseline=$storage_reads
	note "$1" "with policy=frequency" "$baseline"
	run_workload "${2:+,$2}" "loop $blocks $((2 * blocks))" "loop $blocks $((2 * blocks))"
	judge "$1" "storage reads for 100 misses" "$storage_reads" $((baseline + 20))
}

uniform_row() { # ROW
	is_chosen "$1" || return 0
	run_workload "" "uniform $((2 * GiB)) $((6 * GiB))" "uniform $((2 * GiB)) $((3 * GiB))"
	judge "$1" "storage reads for 100 misses" "$storage_reads" 680
	judge "$1" "scans, percent of a core" "$scan_cpu" 100
}

# The guests that trickle read 400 KiB/s each, of blocks that the clone does not want.
clone_row() { # ROW
	local blocks=$((GiB / 2)) number
	is_chosen "$1" || return 0
	remount cache_size=128M
	for number in 1 2 3; do
		request=4 start_large_guest "trickler$number"
		tell "trickler$number" pace 100
		order "trickler$number" read $((blocks * number)) $blocks
	done
	start_large_guest first
	tell first read 0 $blocks
	sleep 10
	ram=1 cached=$((GiB * 3 / 4)) start_large_guest clone
	measure clone read 0 $blocks
	judge "$1" "percent from storage" "$storage_reads" 100
	for number in first clone trickler{1,2,3}; do
		kill_guest "$number"
	done
}

write_now_and_then() { # SECONDS
	local second
	for ((second = 0; second < $1; second += 5)); do
		tell idle write $((2 * GiB + second)) 4 2
		sleep 5
	done
}

# An idle system still writes its logs and journals.
idle_row() { # ROW
	local before
	is_chosen "$1" || return 0
	remount cache_size=512M
	start_large_guest idle
	tell idle read 0 $GiB
	# It first spends what its reads have earned it.
	write_now_and_then 120
	before=$(guest_status idle .scan_cpu_us)
	write_now_and_then 120
	judge "$1" "scans, thousandths of a core" $((($(guest_status idle .scan_cpu_us) - before) / 12000)) 9
	kill_guest idle
}

counted_images 3G
seeded_image disk 1 $((GiB * 5 / 2))
start_mount
ctl index "$mnt" >/dev/null

loop_row "loop, 4 GiB guest"
ram=16 loop_row "loop, 16 GiB guest"
piece=16 loop_row "loop, pieces of 64 KiB"
request=4 rate=50 options=-two-lists loop_row "loop, 16 KiB reads at 50 MiB/s"
cached=$((2 * GiB)) cache=1G request=64 rate=150 loop_row "loop, 2 GiB at 150 MiB/s"
uniform_row "uniform over 2 GiB"
request=1 rate=50 uniform_row "uniform, 4 KiB at 50 MiB/s"
clone_row "clone"
piece=16 clone_row "clone, pieces of 64 KiB"
fallback_row "fallback, scan_cpu=0.5" scan_cpu=0.5
piece=1 fallback_row "fallback, lone pages"
options=-forgetful fallback_row "fallback, opaque guest"
options=-random fallback_row "fallback, random eviction"
# The last, since it writes to the image.
idle_row "idle guest"
[ ${#missed[@]} = 0 ] || fail "these rows missed a target: ${missed[*]}"
