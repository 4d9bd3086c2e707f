/*
 * Updates the index and the cache from the data of a write. This is done after the reply, and never
 * reads storage: a block that the write covers in part is learned only if the rest of it is known
 * to be zeros, is cached, or is held as a fragment.
 */
#pragma once

#include "image/fragments.h"
#include "image/image.h"
#include "image/range_lock.h"

/* A block at either end of a write that covers it only in part, with its state before the write. */
struct partial_block {
	block_no number;
	map_id id;
	struct content content;
	struct fragment fragment;
};

struct write_learning {
	struct image *image;
	struct request_context *request_context;
	const struct write_request *request;
	size_t partial_count;
	struct partial_block partial[2];
};

/*
 * Call this with the range locked exclusively, and before change_begin(), which forgets the digests
 * and fragments that this looks up.
 */
void write_learning_prepare(struct write_learning *learning, struct image *image,
			    struct request_context *request_context,
			    const struct write_request *request);

/*
 * Call this after the reply, with the range still locked exclusively. It downgrades the hold, and
 * waits for its turn in the backlog. `id` is the map's ID from when the change began, or 0 if
 * nothing may be learned.
 */
void write_learning_finish(struct write_learning *learning, struct range_hold *hold, map_id id);
