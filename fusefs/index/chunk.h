/*
 * A chunk says what is known of 126 consecutive blocks, which is as many as fit in one LMDB page.
 */
#pragma once

#include "common/block/digest.h"

#define CHUNK_BLOCKS 126

typedef uint64_t chunk_no;
typedef unsigned __int128 chunk_bits;

struct chunk {
	chunk_bits known; /* a bit for each block that is known, as zeros or as data */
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

/* If this gives a digest to a block that had none, `digests` must have room for one more. */
void chunk_set(struct chunk *chunk, size_t position, const struct content *content);
