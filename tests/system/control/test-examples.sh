#!/bin/bash
# The examples in the manuals work as they stand, in a scratch directory and a network of their own.
# plain
own_mounts=yes
# shellcheck source=tests/lib/peer.sh
. "$(dirname "$0")/../../lib/peer.sh"

# In the foreground, so that the harness can end them.
vmcachefs() {
	"$bin/vmcachefs" -f "$@" -o "config=/dev/null,state_dir=$state" 2>>"$work/daemon.log" &
	daemon_of[$mnt]=$!
	wait_until 30 answers
}
peerd() {
	"$bin/peerd" -f -c /dev/null "$@" &
	peerd_of[1]=$!
	wait_until 30 test -S /run/vmcachefs-peerd/socket
}

PATH=$bin:$PATH
ip address add 192.0.2.1/24 dev lo
qemu-img create -q -f qcow2 "$images/web.qcow2" 16M
cd "$work"
count=0
for page in vmcachefs.8 vmcachectl.8 vmcachefs-tuning.7 peerd.8; do
	while read -r example; do
		echo "\$ $example"
		example=${example//\/srv\/images/$images}
		eval "${example//\/mnt\/vm/$mnt}" </dev/null || fail "$page: $example"
		count=$((count + 1))
	done < <(sed -n '/^\.Sh EXAMPLES$/,/^\.Sh /{/^\.Bd/,/^\.Ed/{/^\./!p}}' "$root/man/$page")
done
assert_ge $count 16 "examples"

# The tuning guide may name only settings and commands that exist.
known=$({ "$bin/vmcachefs" --help && "$bin/peerd" --help && "$bin/vmcachectl" --help; } |
	sed -nE 's/^  ([a-z_]+).*/\1/p')
named=$(sed -nE 's/^\.(Cm|Ic vmcachectl) ([a-z_]+).*/\2/p' "$root/man/vmcachefs-tuning.7")
assert_ge "$(wc -l <<<"$named")" 10 "names in the tuning guide"
assert_eq "$(grep -vxF "$known" <<<"$named")" "" "unknown names in the tuning guide"
