/*
 * The exact miss-ratio curve of an LRU cache, from stack distances, to compare the estimate with.
 */
#pragma once

#include <math.h>

#include "cache/curve.h"

#define COMPARED_SIZES 100

/* Fills in each read's stack distance, or 0 for a block's first. Blocks are below `limit`. */
static inline void stack_distances(const uint32_t *blocks, size_t count, size_t limit,
				   uint32_t *distances)
{
	AUTO_FREE uint32_t *last = must_alloc(limit * sizeof(uint32_t));
	/* A Fenwick tree over time, with a one at each block's latest read. */
	AUTO_FREE uint32_t *tree = must_alloc((count + 1) * sizeof(uint32_t));
	uint32_t distinct = 0;

	for (size_t now = 1; now <= count; now++) {
		size_t before = last[blocks[now - 1]];
		uint32_t older = 0;

		for (size_t i = before; i; i -= i & -i)
			older += tree[i];
		distances[now - 1] = before ? distinct - older + 1 : 0;
		distinct += !before;
		for (size_t i = before; i && i <= count; i += i & -i)
			tree[i]--;
		for (size_t i = now; i <= count; i += i & -i)
			tree[i]++;
		last[blocks[now - 1]] = now;
	}
}

static inline void replay(struct curve *curve, const uint32_t *blocks, size_t count)
{
	for (size_t i = 0; i < count; i++)
		curve_note(curve, &(block_key){ key_hash(blocks[i], 0) }, 1, 0);
}

/* The mean is taken over evenly spaced cache sizes, up to `largest` blocks. */
static inline double mean_absolute_error(struct curve *curve, const uint32_t *distances,
					 size_t count, size_t largest)
{
	AUTO_FREE struct curve_shape *shape = must_alloc(sizeof(*shape));
	size_t step = howmany(largest, COMPARED_SIZES) ?: 1, hits[COMPARED_SIZES] = { 0 },
	       all_hits = 0;
	double sum = 0;

	curve_shape(curve, shape);
	for (size_t i = 0; i < count; i++)
		if (distances[i] && (distances[i] - 1) / step < COMPARED_SIZES)
			hits[(distances[i] - 1) / step]++;
	for (size_t size = 0; size < COMPARED_SIZES; size++) {
		all_hits += hits[size];
		sum += fabs(1 - (double)all_hits / (double)count -
			    shape_miss(shape, (double)((size + 1) * step)));
	}
	return sum / COMPARED_SIZES;
}
