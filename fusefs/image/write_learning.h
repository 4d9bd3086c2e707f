/*
 * What a write teaches the index and the cache. It is done after the reply, and never reads
 * storage: a block that the write covers in part is learned only if the rest of it is at hand.
 */
#pragma once

#include "image/fragments.h"
#include "image/image.h"
#include "image/range_lock.h"

/* The first or the last block of a write that does not cover it, as it was before. */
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

/* Hold the range exclusively for both. Call this before the change begins, which forgets what this
 * looks up. */
void write_learning_prepare(struct write_learning *learning, struct image *image,
			    struct request_context *request_context,
			    const struct write_request *request);

/* Downgrades the hold, and waits in the backlog. `id` is the map's when the change began, or 0 if
 * nothing may be learned. */
void write_learning_finish(struct write_learning *learning, struct range_hold *hold, map_id id);
