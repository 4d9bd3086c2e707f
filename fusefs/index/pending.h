/* Changes to one image's digests that are not in the store yet. The caller locks it. */
#pragma once

#include "common/base/table.h"
#include "index/chunk.h"

struct pending_chunk {
	struct table_link link; /* its key is the chunk's number */
	chunk_bits touched;	/* a touched block that is not known has been forgotten */
	struct chunk chunk;
	size_t capacity; /* of chunk.digests */
};

struct chunk_span {
	chunk_no first, end;
};

/* All zeros is empty. */
struct pending {
	struct table chunks;
	struct chunk_span *dropped; /* forgotten whole; `chunks` is newer than these */
	size_t dropped_count;
	size_t bytes;
};

void pending_set(struct pending *pending, block_no block, const struct content *content);
void pending_forget(struct pending *pending, struct block_range range);

/* Whether the block's whole chunk has been forgotten, and nothing learned of it since. */
bool pending_has_dropped(const struct pending *pending, block_no block);

/* Fills in, and marks as decided, each undecided block that this has something to say about. */
void pending_lookup(const struct pending *pending, struct block_range range, bool *decided,
		    struct content *contents);

/* The chunks in order, for the caller to free. */
struct pending_chunk **pending_sorted(const struct pending *pending);

void pending_clear(struct pending *pending);

/* The memory of all images' pending changes together. */
uint64_t pending_total_bytes(void);
