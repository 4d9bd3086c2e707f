/* What is known of 126 neighbouring blocks: as many as fit one LMDB page. */
#pragma once

#include "common/block/digest.h"

#define CHUNK_BLOCKS 126

typedef uint64_t chunk_no;
typedef unsigned __int128 chunk_bits;

struct chunk {
	chunk_bits known; /* zero or data */
	chunk_bits data;
	struct digest *digests; /* one for each data bit, in order: holes and zeros cost nothing */
};

static inline chunk_bits chunk_bit(size_t position)
{
	return (chunk_bits)1 << position;
}

static inline size_t chunk_count(chunk_bits bits)
{
	return __builtin_popcountll((uint64_t)bits) + __builtin_popcountll((uint64_t)(bits >> 64));
}

struct content chunk_get(const struct chunk *chunk, size_t position);

/* `digests` must have room for one more, unless the block has a digest or gets none. */
void chunk_set(struct chunk *chunk, size_t position, const struct content *content);
