/*
 * The addresses that kmod-scrubber reports for the reads and writes on this mount.
 *
 * The module's ring is drained at each request into a table by process, file and block, where the
 * request finds its own pages. An address is only a hint: one that was dropped or overwritten
 * leaves its block to the scans, and a wrong one fails the digest's check. Any thread may call in.
 */
#pragma once

#include "guest/guest.h"
#include "guest/tracker.h"

/* All zeros is the state in which the mount is not watched. */
struct reports {
	pthread_mutex_t lock;
	_Atomic dev_t device;
	_Atomic enum report_state state;
	_Atomic uint64_t dropped;
	uint64_t dropped_before; /* the transfers that earlier watches dropped */
	unsigned int users;
	int fd;
	struct report_slot *slots;
};

/*
 * Starts or joins the module's watch on the mount. The watch lasts only while some guest uses it,
 * so that the module can be unloaded at other times. Returns whether addresses are reported; if so,
 * call reports_put() later. Both functions may block.
 */
bool reports_get(struct reports *reports);
void reports_put(struct reports *reports);

/*
 * Takes the reported pages of `count` blocks from block `first` out of the table, with 0 for a
 * block that has none. Returns how many are known.
 */
size_t reports_take(struct reports *reports, pid_t pid, ino_t inode, uint64_t first, size_t count,
		    page_no *pages);
