/*
 * The blocks that are being fetched right now, by digest. Clones that boot together miss the same
 * block at the same moment: the first claims it, and hands its bytes to those that follow.
 */
#pragma once

#include <sys/queue.h>

#include "common/base/table.h"
#include "common/block/digest.h"
#include "engine/task.h"

struct claim {
	struct table_link link;
	const struct digest *digest;
	LIST_HEAD(, claim) followers;
	nanoseconds
		deadline; /* past which its storage counts as stalled, and nobody waits for it */

	/* Of a follower. */
	LIST_ENTRY(claim) sibling;
	void *destination;
	bool waiting, filled;
	struct wait_queue waiter;
};

/*
 * True if the caller is the first, and must call claim_release(). Otherwise it follows, and must
 * call claim_wait(). All three arguments stay in place until then.
 */
bool claim_take(struct claim *claim, const struct digest *digest, void *destination);

/* `block` has the digest, or is NULL if the fetch failed. */
void claim_release(struct claim *claim, const void *block);

/* Returns whether the destination has been filled. Lead no claim while waiting. */
bool claim_wait(struct claim *claim, bool patient);
