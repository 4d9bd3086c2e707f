/*
 * The blocks that are being fetched right now, by digest. Clones that boot together miss the same
 * block at the same moment: the first claims it, and hands its bytes to those that follow.
 */
#pragma once

#include <sys/queue.h>

#include "common/base/table.h"
#include "common/block/digest.h"
#include "engine/task.h"

struct pending_fetch {
	struct table_link link;
	const struct digest *digest;
	LIST_HEAD(, pending_fetch) followers;
	nanoseconds
		deadline; /* past which its storage counts as stalled, and nobody waits for it */

	/* Of a follower. */
	LIST_ENTRY(pending_fetch) sibling;
	void *destination;
	bool waiting, filled;
	struct wait_queue waiter;
};

/*
 * True if the caller is the first, and must call pending_fetch_end(). Otherwise it follows, and
 * must call pending_fetch_wait(). All three arguments stay in place until then.
 */
bool pending_fetch_begin(struct pending_fetch *fetch, const struct digest *digest,
			 void *destination);

/* `block` has the digest, or is NULL if the fetch failed. */
void pending_fetch_end(struct pending_fetch *fetch, const void *block);

/* Returns whether the destination has been filled. Lead no claim while waiting. */
bool pending_fetch_wait(struct pending_fetch *fetch, bool may_wait);
