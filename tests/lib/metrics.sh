# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets them
# Sourced after lib.sh by the tests of metrics.

# Keeps standard input in $work/metrics, and has Prometheus's own checker look at it.
check_metrics() {
	local checker
	cat >"$work/metrics"
	checker=$("$root/scripts/promtool")
	"$checker" check metrics <"$work/metrics" || fail "promtool objects"
	assert_eq "$(sed 's/ [^ ]*$//' "$work/metrics" | sort | uniq -d)" "" "series that come twice"
}

metric() { # NAME [LABEL_TEXT]: the sum of those series
	grep "^vmcachefs_$1{" "$work/metrics" | grep -F -- "${2:-}" |
		awk '{ sum += $NF } END { printf "%.0f\n", sum }'
}
