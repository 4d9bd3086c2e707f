#!/bin/bash
# The supervisor waits for a new worker that is slow, as on an overloaded host, and gives up on one
# that is stuck.
# plain
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

built=$bin/vmcachefs
mkdir "$work/bin"
cp "$bin"/vmcache{fs,ctl} "$work/bin"
bin=$work/bin
install_delayed() { # COMMAND that runs before the worker
	rm "$bin/vmcachefs"
	printf '#!/bin/bash\n%s\nexec %q "$@"\n' "$1" "$built" >"$bin/vmcachefs"
	chmod +x "$bin/vmcachefs"
}

echo contents >"$images/disk"
start_mount
pid=$(status .pid)

# shellcheck disable=SC2016 # it is for the script
install_delayed 'kill -STOP $$'
assert_fails "does not answer.*old program goes on" ctl upgrade
assert_eq "$(status .pid)" "$pid" "the worker after an upgrade to one that is stuck"

# This takes longer than the supervisor's timeout of ten seconds.
install_delayed 'for _ in {1..24}; do sleep 0.5; done'
ctl upgrade
assert_eq "$(status .supervisor.upgrades)" 1 "upgrades"
assert_eq "$(<"$mnt/disk")" contents "the image"
