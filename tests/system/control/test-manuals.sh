#!/bin/bash
# The manuals and the sample config file name exactly the settings, commands and fields there are.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

section() { # PAGE TITLE
	sed -n "/^\.Sh $2\$/,/^\.Sh /p" "$root/man/$1"
}

start_mount "config=$root/conf/vmcachefs.conf"
settings=$(ctl get | cut -d= -f1 | sort)
assert_eq "$(section vmcachefs.8 SETTINGS | awk '$1 == ".It" { print $3 }' | sort)" "$settings" \
	"settings in vmcachefs(8)"
assert_eq "$(sed -nE 's/^#?([a-z_]+) = .*/\1/p' "$root/conf/vmcachefs.conf" | sort)" \
	"$(grep -vx config <<<"$settings")" "settings in vmcachefs.conf"
assert_eq "$(section vmcachectl.8 COMMANDS | awk '$1 == ".It" { print $3 }' | sort)" \
	"$("$bin/vmcachectl" --help | awk '/^  [a-z]/ { print $1 }' | sort)" "commands in vmcachectl(8)"
assert_eq "$(section vmcachectl.8 'STATUS FIELDS' | sed -n 's/^\.It Va //p' | tr -s ' ,' '\n' | sort)" \
	"$(status 'paths(type != "object") | select(all(type == "string")) | join(".")' | sort)" \
	"fields in vmcachectl(8)"

from_sample=$(ctl get | grep -v ^config=)
stop_mount
start_mount
assert_eq "$from_sample" "$(ctl get | grep -v ^config=)" "the sample's values against the defaults"

assert_eq "$(section vmcachectl.8 'ANALYSIS FIELDS' | sed -n 's/^\.It Va //p' | tr -s ' ,' '\n' | sort)" \
	"$(ctl analyze --json "$root/LICENSE" | gojq -r 'keys[]' | sort)" "analysis fields in vmcachectl(8)"
version=$(status .version)
grep -q "^vmcachefs ($version)" "$root/debian/changelog" || fail "debian/changelog lacks $version"
grep -qx "PACKAGE_VERSION=\"$version\"" "$root/kmod-scrubber/dkms.conf" || fail "dkms.conf lacks $version"
