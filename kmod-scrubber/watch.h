/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* A watch: a ring of the reads and writes on one FUSE mount, with their addresses in memory. */
#ifndef VMCACHE_SCRUBBER_WATCH_H
#define VMCACHE_SCRUBBER_WATCH_H

#include <linux/types.h>

#include "vmcache_scrubber.h"

struct watch;

/* Returns the new watch or an ERR_PTR, which is -EOPNOTSUPP if FUSE cannot be probed. */
struct watch *watch_start(dev_t device);
void watch_stop(struct watch *watch);

/* Moves up to `count` of the oldest transfers to the caller, and returns how many or an error. */
long watch_drain(struct watch *watch, struct vmcache_scrubber_transfer __user *transfers,
		 size_t count, u64 *dropped);

#endif
