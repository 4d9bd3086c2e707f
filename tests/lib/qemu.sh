# shellcheck shell=bash
# Sourced, in place of lib.sh, by the tests of what QEMU expects from a filesystem.
# A test inside a guest has the harness already.
# shellcheck source=tests/lib/lib.sh
[ -v work ] || . "$(dirname "${BASH_SOURCE[0]}")/lib.sh"

for program in qemu-img qemu-io; do
	command -v $program >/dev/null || skip "$program is not installed"
done
export LC_ALL=C
declare -A holder_pid=() holder_input=() holder_output=()

# Runs commands in one qemu-io, and fails if any fails, such as a `read -P` that finds other bytes.
io() { # "OPTIONS" FILE COMMAND...
	local options file=$2 commands=() command
	read -ra options <<<"$1"
	for command in "${@:3}"; do
		commands+=(-c "$command")
	done
	qemu-io "${options[@]}" "${commands[@]}" "$file" >"$work/io.log" 2>&1 ||
		fail "qemu-io $*: $(<"$work/io.log")"
}

await_prompt() { # NAME: sets $reply to what came before it
	local part
	reply=
	until [[ $reply == *'qemu-io>' ]]; do
		IFS= read -r -t 60 -d '>' -u "${holder_output[$1]}" part ||
			fail "qemu-io $1 ended or hung: $reply$part"
		reply+="$part>"
	done
	reply=${reply%qemu-io>}
}

# Starts a qemu-io that keeps its image open, as a running guest does, and takes orders from `ask`.
hold() { # NAME QEMU_IO_ARGUMENT...
	local name=$1 input output
	mkfifo "$work/$name".{in,out}
	qemu-io "${@:2}" <"$work/$name.in" >"$work/$name.out" 2>&1 &
	track $!
	holder_pid[$name]=$!
	exec {input}>"$work/$name.in" {output}<"$work/$name.out"
	holder_input[$name]=$input holder_output[$name]=$output
	rm "$work/$name".{in,out}
	await_prompt "$name"
}

ask() { # NAME COMMAND: sets $reply
	echo "$2" >&"${holder_input[$1]}"
	await_prompt "$1"
}

order() { # NAME COMMAND...: each must succeed
	local command
	for command in "${@:2}"; do
		ask "$1" "$command"
		[[ ! $reply =~ failed|rror|qemu-io:|not\ found ]] || fail "$1: $command: $reply"
	done
}

release() { # NAME [SIGNAL]: ends it, by `quit` unless a signal is named
	local input=${holder_input[$1]} output=${holder_output[$1]}
	if [ $# = 2 ]; then
		kill "-$2" "${holder_pid[$1]}"
	else
		echo quit >&"$input"
	fi
	# Its status only repeats what `ask` and `order` have seen.
	wait "${holder_pid[$1]}" 2>/dev/null || true
	exec {input}>&- {output}<&-
}

# The bytes of FILE on which the kernel holds shared OFD locks, in rising order, once for each holder.
locked_bytes() { # FILE
	local major minor inode
	read -r major minor inode < <(stat -c '%Hd %Ld %i' "$1")
	awk -v file="$(printf %02x:%02x:%s "$major" "$minor" "$inode")" '
		$2 == "OFDLCK" && $4 == "READ" && $6 == file { for (i = $7; i <= $8; i++) print i }
	' /proc/locks | sort -n | xargs
}

is_unlocked() { # FILE
	[ -z "$(locked_bytes "$1")" ]
}

# Reads the first MEBIBYTES of a raw file until the cache answers for all of them, so that a later
# read of the right bytes proves that something was forgotten.
warm() { # FILE MEBIBYTES
	wait_until 20 reads_without_storage "$@"
}

reads_without_storage() { # FILE MEBIBYTES
	local before after
	before=$(status '.read_bytes | "\(.storage) \(.storage + .cache + .zero)"')
	io "-f raw -r -U" "$1" "read 0 $2M"
	after=$(status '.read_bytes | "\(.storage) \(add)"')
	assert_ge "${after#* }" $((${before#* } + $2 * MiB)) "bytes read"
	[ "${after% *}" = "${before% *}" ]
}

# NAME must have the bytes of the plain file TWIN, both through the mount and behind it.
assert_twins() { # NAME TWIN WHAT
	cmp "$mnt/$1" "$2" || fail "$3: $1 differs on the mount"
	cmp "$images/$1" "$2" || fail "$3: $1 differs in the image directory"
}
