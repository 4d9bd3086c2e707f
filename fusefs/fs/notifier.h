/*
 * The notifier: a small process that tells the kernel to drop a file's pages.
 *
 * The kernel makes whoever tells it that wait, beyond the reach of SIGKILL, until the requests for
 * those pages have been answered. A worker that crashed meanwhile could never finish dying, so no
 * successor would start to answer them, and the mount would hang. The notifier holds nothing but
 * /dev/fuse, so it can simply wait for the next worker. It is started when it is first needed, and
 * ends when its worker has. If the supervisor dies as well while the notifier waits, the mount's
 * users hang rather than fail, until `umount -f`.
 */
#pragma once

#include "fs/nodes.h"

/* The notifier is this program, run with this first argument. */
#define NOTIFIER_ARGUMENT "--notifier"

int notifier_main(void);

struct page_range {
	node_id node;
	uint64_t offset, length; /* a length of 0 stands for the whole file */
};

void notifier_init(int device);
void notifier_stop(void);

/*
 * Queues the notification, and does not wait for it. Returns false if that has to be tried again
 * later. It may start the notifier, so a task must not call it.
 */
bool notifier_drop_pages(struct page_range range);
