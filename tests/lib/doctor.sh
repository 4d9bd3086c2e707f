# shellcheck shell=bash
# shellcheck disable=SC2154 # lib.sh sets them
# Sourced after lib.sh by the tests that look at doctor's findings.

assert_finds() { # VERDICT CHECK PATTERN [ARGUMENT]...
	local result=0
	"$bin/vmcachectl" doctor --json "${@:4}" >"$work/findings" || result=$?
	# shellcheck disable=SC2016 # they are gojq's variables
	gojq -e --arg verdict "$1" --arg check "$2" --arg pattern "$3" '.findings |
		any(.verdict == $verdict and .check == $check and ("\(.detail); \(.remedy)" | test($pattern)))
		and all((.verdict == "ok") == (.remedy == null))' "$work/findings" >/dev/null ||
		fail "no $1 of $2 like '$3' in: $(<"$work/findings")"
	assert_eq $result "$(gojq '[.findings[] | select(.verdict == "failure")] | [length, 1] | min' \
		"$work/findings")" "the exit status"
}

assert_no_finding() { # CHECK_PATTERN [ARGUMENT]...
	"$bin/vmcachectl" doctor --json "${@:2}" >"$work/findings"
	assert_eq "$(gojq -c "[.findings[] | select(.check | test(\"$1\"))]" "$work/findings")" "[]" "findings"
}
