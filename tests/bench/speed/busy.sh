#!/bin/bash
# Hits while a process spins on each core.
. "$(dirname "$0")/lib.sh"

contenders=(vmcachefs floor)
[ ${#rivals[@]} = 0 ] || contenders+=(direct "${rivals[@]}")
new_file "$images/disk" "${MEBIBYTES}m"
for contender in "${contenders[@]}"; do
	serve_warm "$contender" disk
done
sync -f "$work"

spinners=()
for _ in $(seq "$(nproc)"); do
	setpriv --pdeathsig KILL sh -c 'while :; do :; done' &
	track $!
	spinners+=($!)
done

one_round() {
	in_turn hit read-1 "${contenders[@]}"
}

each_round one_round
end_children "${spinners[@]}"
