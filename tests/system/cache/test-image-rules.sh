#!/bin/bash
# Weights and limits, from the config file and live.
# shellcheck source=tests/lib/lib.sh
. "$(dirname "$0")/../../lib/lib.sh"

mkdir "$images/db"
random_file "$images/db/main.raw" 8
random_file "$images/web.raw" 8
printf '%s\n' 'image = db/*:weight=3' 'image = *.raw:limit=2M' >"$work/conf"
start_mount "config=$work/conf,cache_size=32M"

image() { # PATH FIELD
	status ".images[] | select(.path == \"$1\").$2"
}
floor_is() { # PID MEBIBYTES
	status_is ".shares[] | select(.pid == $1).floor_bytes == $2 * $MiB"
}

sleep 100 3<"$mnt/db/main.raw" &
heavy=$!
track $heavy
sleep 100 3<"$mnt/web.raw" &
light=$!
track $light
wait_until 5 floor_is $light 4
floor_is $heavy 12

assert_same "$mnt/web.raw" "$images/web.raw"
assert_eq "$(image web.raw cached_bytes)" $((2 * MiB)) "the limited image"
dd if=/dev/urandom bs=1M count=3 status=none | put "$mnt/web.raw" 0
assert_eq "$(status .cache.data_bytes)" $((2 * MiB)) "the cache after writes"

ctl set image=web.raw:limit=none 'image=db/*:weight=1'
wait_until 5 floor_is $light 8
assert_same "$mnt/web.raw" "$images/web.raw"
assert_ge "$(image web.raw cached_bytes)" $((8 * MiB)) "without the limit"
ctl set image=web.raw:limit=1M
assert_eq "$(status .cache.data_bytes)" $MiB "the cache after lowering the limit"

assert_fails "'wieght' is not" ctl set image=web.raw:limit=4M image=web.raw:wieght=2
assert_eq "$(ctl get image)" '*.raw:limit=2M
db/*:weight=1
web.raw:limit=1M' "the rules"
