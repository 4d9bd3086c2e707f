#!/bin/bash
# peerd's manual and sample file name exactly the settings and fields there are, with its defaults.
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

section() { # TITLE
	sed -n "/^\.Sh $1\$/,/^\.Sh /p" "$root/man/peerd.8"
}

fields() { # TITLE
	section "$1" | sed -n 's/^\.It Va //p' | tr -s ' ,' '\n' | sort
}

help=$("$bin/peerd" --help | sed '1,/^Settings:/d')
settings=$(sed -nE 's/^  ([a-z_]+)=.*/\1/p' <<<"$help" | sort)
assert_eq "$(section SETTINGS | awk '$1 == ".It" { print $3 }' | sort)" "$settings" \
	"settings in peerd(8)"
assert_eq "$(sed -nE 's/^#?([a-z_]+) = .*/\1/p' "$root/conf/peerd.conf" | sort)" "$settings" \
	"settings in peerd.conf"
assert_eq "$(grep '^[a-z]' "$root/conf/peerd.conf" | sort)" \
	"$(paste - - <<<"$help" | sed -nE 's/^  ([a-z_]+)=.*\(default: (.*)\)$/\1 = \2/p' | sort)" \
	"the sample's values against the defaults"

# With the sample as it is, nothing listens on the network.
cluster 1
"$bin/peerd" -f -c "$root/conf/peerd.conf" -o "socket=$work/host1/socket" &
peerd_of[1]=$!
wait_until 30 peerd_answers 1
assert_eq "$(ss -Hltun)" "" "listening sockets"
stop_peerd 1

start_peerd 1
assert_eq "$(fields 'REPORT FIELDS')" \
	"$(report 1 'paths(type != "object") | select(all(type == "string")) | join(".")' | sort)" \
	"report fields in peerd(8)"
assert_eq "$(fields 'PEER FIELDS')" "$(report 1 '.peers[0] | keys[]' | sort)" "peer fields in peerd(8)"
