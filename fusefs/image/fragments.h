/*
 * Fragments are blocks of which only some sectors are known, from writes that covered them in part.
 * A guest whose partition is not aligned splits a block between two writes. Keeping the first piece
 * for a moment lets the block be learned without reading it from storage.
 *
 * The process has one small table of them, in which a newer fragment displaces an older one.
 * Callers hold the exclusive range lock on the blocks that they name.
 */
#pragma once

#include "index/record.h"

#define ALL_SECTORS 0xff

struct fragment {
	uint8_t sectors; /* a bit for each that is known */
	uint8_t bytes[BLOCK_BYTES];
};

void fragment_put(map_id id, block_no block, const struct fragment *fragment);

/* If the block has no fragment, the result has no known sectors. */
void fragment_get(map_id id, block_no block, struct fragment *fragment);

/* Call before any change to these blocks. */
void fragments_forget(map_id id, struct block_range range);
