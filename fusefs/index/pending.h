/* Changes to one image's digests that are not in the store yet. The caller provides the locking. */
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

/* A zeroed structure is an empty set of changes. */
struct pending {
	struct table chunks;
	struct chunk_span *dropped; /* chunks forgotten whole; entries in `chunks` override these */
	size_t dropped_count;
	size_t bytes;
};

void pending_set(struct pending *pending, block_no block, const struct content *content);
void pending_forget(struct pending *pending, struct block_range range);

/* Whether the block's whole chunk has been forgotten, and nothing learned of it since. */
bool pending_has_dropped(const struct pending *pending, block_no block);

/*
 * For each block that is not yet `decided` and has a pending change, fills in `contents` and sets
 * `decided`. A forgotten block is decided as unknown.
 */
void pending_lookup(const struct pending *pending, struct block_range range, bool *decided,
		    struct content *contents);

/* Returns the chunks in ascending order. The caller frees the array, but not the chunks. */
struct pending_chunk **pending_sorted(const struct pending *pending);

void pending_clear(struct pending *pending);

/* The memory of all images' pending changes together. */
uint64_t pending_total_bytes(void);
