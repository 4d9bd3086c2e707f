# shellcheck shell=bash
# Completion for vmcachefs, vmcachectl and peerd. The words come from their --help.

_vmcachefs_offer() { # WORD CHOICES
	mapfile -t COMPREPLY < <(compgen -W "$2" -- "$1")
	[[ ${COMPREPLY[0]:-} != *= ]] || compopt -o nospace 2>/dev/null
}

# Completes the last setting in KEY=VALUE,KEY=VALUE. Bash has already split the word at the last =.
_vmcachefs_setting() { # PROGRAM TYPED
	local last=${2##*,} help before
	help=$("$1" --help 2>/dev/null)
	if [[ $last == *=* ]]; then
		[[ ${last%%=*} =~ ^[a-z_]+$ ]] || return 0
		_vmcachefs_offer "${last#*=}" "$(sed -n "s/^  ${last%%=*}=//p" <<<"$help" | tr '|' '\n' |
			grep -x '[a-z]*')"
	else
		_vmcachefs_offer "$last" "$(sed -nE 's/^  ([a-z_]+=).*/\1/p' <<<"$help")"
		before=${2%"$last"}
		COMPREPLY=("${COMPREPLY[@]/#/"${before##*=}"}")
	fi
}

_vmcachefs_daemon() { # PROGRAM WORD
	local line=${COMP_LINE:0:COMP_POINT}
	if [[ $line =~ \ -o\ +([^ ]*)$ ]]; then
		_vmcachefs_setting "$1" "${BASH_REMATCH[1]}"
	elif [[ $2 == -* ]]; then
		_vmcachefs_offer "$2" "-o $("$1" --help 2>/dev/null | sed -nE 's/^  -., (--[a-z]+).*/\1/p')"
	fi
}

_vmcachectl() { # PROGRAM WORD PREVIOUS
	local line=${COMP_LINE:0:COMP_POINT} help commands word command=
	help=$("$1" --help 2>/dev/null)
	commands=$(sed -nE 's/^  ([a-z]+).*/\1/p' <<<"$help")
	for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		[ -n "$command" ] || command=$(grep -Fx -- "$word" <<<"$commands")
	done
	if [[ $3 == -m || $3 == --mount ]]; then
		# This avoids compgen, which would expand shell syntax in a mount point's name.
		COMPREPLY=()
		while read -r word; do
			printf -v word %b "$word"
			[[ $word != "$2"* ]] || COMPREPLY+=("$word")
		done < <(findmnt -n -r -t fuse.vmcachefs -o TARGET)
		compopt -o filenames 2>/dev/null
	elif [[ $2 == -* ]]; then
		_vmcachefs_offer "$2" "--mount --help $(grep "^  ${command:-status} " <<<"$help" |
			grep -o -- '--[a-z]*')"
	elif [ -z "$command" ]; then
		_vmcachefs_offer "$2" "$commands"
	elif [ "$command" = set ]; then
		_vmcachefs_setting "${1%ctl}fs" "${line##* }"
	elif [ "$command" = get ]; then
		_vmcachefs_offer "$2" "$("${1%ctl}fs" --help 2>/dev/null | sed -nE 's/^  ([a-z_]+)=.*/\1/p')"
	fi
}

complete -o default -F _vmcachefs_daemon vmcachefs peerd
complete -o default -F _vmcachectl vmcachectl
