/*
 * Request coalescing: a process-wide table, by digest, of the blocks that are being fetched.
 *
 * Clones that boot together miss the same block at the same moment. The first request to miss it
 * becomes the leader, and fetches it. Later ones become followers, and the leader copies the block
 * into their buffers once it has checked it against the digest. The bytes are handed over directly
 * because the cache may decline to admit the block.
 *
 * The price is that a follower depends on the storage of the leader's image, which may be stalled
 * while its own is healthy. So followers wait only until a second after the fetch began, and then
 * read for themselves, as they do if the leader fails. A request ends the fetches that it leads
 * before it waits as a follower, so two requests never wait for each other.
 */
#pragma once

#include <sys/queue.h>

#include "common/base/table.h"
#include "common/block/digest.h"
#include "engine/task.h"

/* One request's part in the fetch of one block, as its leader or as a follower. */
struct pending_fetch {
	struct table_link link;
	const struct digest *digest;
	LIST_HEAD(, pending_fetch) followers;
	nanoseconds deadline; /* after this, followers stop waiting for the leader */

	/* Only a follower uses these. */
	LIST_ENTRY(pending_fetch) sibling;
	void *destination;
	bool waiting, filled;
	struct wait_queue waiter;
};

/*
 * Returns true if the caller is the leader, and must call pending_fetch_end(). Otherwise it is a
 * follower, and must call pending_fetch_wait(). All three arguments must stay valid until then.
 */
bool pending_fetch_begin(struct pending_fetch *fetch, const struct digest *digest,
			 void *destination);

/* Hands the block to the followers. It must match the digest, or be NULL if the fetch failed. */
void pending_fetch_end(struct pending_fetch *fetch, const void *block);

/*
 * Stops following, and returns whether the destination has been filled. With `may_wait`, it first
 * waits for the leader until the deadline; the caller must not be leading any fetch then.
 */
bool pending_fetch_wait(struct pending_fetch *fetch, bool may_wait);
