#!/bin/bash
# `top` shows each guest's rates and sources, fits a real terminal of 80 columns, and leaves it as
# it was.
# shellcheck source=tests/lib/guest.sh
. "$(dirname "$0")/../../lib/guest.sh"
# shellcheck source=tests/lib/restart.sh
. "$root/tests/lib/restart.sh"

terminal() { # TMUX_COMMAND...
	LC_ALL=C.UTF-8 tmux -u -S "$work/tmux" "$@"
}
shows() { # PATTERN
	terminal capture-pane -p >"$work/screen" 2>/dev/null && grep -qE -- "$1" "$work/screen"
}
reads_and_shows() { # PATTERN
	tell busy read 0 256
	shows "$1"
}

# In the foreground, so that the harness can end it.
LC_ALL=C.UTF-8 SHELL=/bin/bash tmux -u -S "$work/tmux" -f /dev/null -D </dev/null &
track $!
wait_until 30 test -S "$work/tmux"

mount_seeded_disk 256 cache_size=8M,guest_scan=user,policy=frequency
start_unnamed_guest idle -name "idle-with-a-name-that-is-far-too-long" "$mnt/disk" 1
start_unnamed_guest busy -name "数据库服务器数据库服务器" -pages 16 "$mnt/disk" 1
tell idle read 0 256
terminal new-session -d -x 80 -y 24 "stty -g >'$work/before'; '$bin/vmcachectl' -m '$mnt' top \
	--interval 0.3; result=\$?; stty -g | cmp - '$work/before' && echo ended with \$result; read -r"

busy="^ *${pid_of[busy]} +[0-9.]+[KMG] +[0-9.]+K? +[0-9.]+[um]s +- +100% +- +- +- +- +0 +- 数据库服务器\$"
wait_until 30 reads_and_shows "$busy"
cat "$work/screen"
grep -A1 -E -- "$busy" "$work/screen" | grep -qE "^ *${pid_of[idle]} +0 +0 .* idle-with-a-\$" ||
	fail "the idle guest is not on the next line, cut at 80 columns"
grep -qE '^from .* cache 100% ' "$work/screen" || fail "the mount's sources are wrong"
grep -qE '^read .* median +[0-9.]+[um]s' "$work/screen" || fail "the mount has no latency"

upgrade_worker
terminal resize-window -x 100 -y 24
wait_until 30 reads_and_shows "100% .* 数据库服务器数据库服务器\$"
terminal send-keys q
wait_until 30 shows "^ended with 0"

assert_eq "$(ctl top --count 2 --interval 0.1 | tee "$work/plain" | grep -c '^ *PID READ')" 2 frames
! grep -q $'\e' "$work/plain" || fail "escape codes in a pipe"
assert_fails "interval 0: use a number" ctl top --interval 0
