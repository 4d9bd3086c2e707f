/*
 * Estimates how often each block has been read lately, cached or not. It is a count-min sketch of
 * 4-bit counters, which stop at 15. Collisions can only make a count too high. All counts are
 * halved periodically, so that old popularity fades. The caller provides the locking.
 */
#pragma once

#include "common/base/util.h"

/* What the sketch costs for each block that the cache can hold. */
#define SKETCH_BYTES_PER_BLOCK 16

/* The sketch is made of whole processor cache lines, and each serves this many blocks. */
#define SKETCH_GRAIN 4

struct sketch {
	uint64_t *words;
	size_t word_count;
	uint64_t additions; /* since the last halving */
};

/* Sizes the sketch for a cache of `blocks`, with all counts at zero; 0 frees it. */
void sketch_reset(struct sketch *sketch, size_t blocks);

/* Raises a block's count to at least `count`, which must not exceed 15. */
void sketch_raise(struct sketch *sketch, uint64_t hash, unsigned int count);

/* Counts one read, and returns the new count. */
unsigned int sketch_add(struct sketch *sketch, uint64_t hash);
unsigned int sketch_count(const struct sketch *sketch, uint64_t hash);
void sketch_prefetch(const struct sketch *sketch, uint64_t hash);
