/*
 * An online estimate of an LRU cache's miss-ratio curve, by the average eviction time (AET) model.
 *
 * Blocks are sampled by hash, so that a fixed amount of memory serves any working set. For each
 * sampled read, the curve notes the reuse time: how many reads have passed since that block's last
 * one. Let P(t) be the fraction of reads whose reuse time is above t. A cache of c blocks then has
 * the miss ratio P(T), where T is the time at which the sum of P reaches c.
 *
 * The curve functions may be called from any thread.
 */
#pragma once

#include "common/block/digest.h"

#define CURVE_STEPS 32
#define CURVE_BUCKETS (28 * (size_t)CURVE_STEPS)

struct curve;

/* `slots` bounds the sample and is a power of two. Each takes 12 bytes, and the rest 14 KiB. */
size_t curve_bytes(size_t slots);
struct curve *curve_create(size_t slots, uint64_t seed);
void curve_destroy(struct curve *curve);

/* How many of the sampled reads in one call were a block's first, and how many were rereads. */
struct reuse {
	unsigned int first, again;
};

/* Notes reads in their order. `misses` of them went to storage. */
struct reuse curve_note(struct curve *curve, const block_key *keys, size_t count, size_t misses);

/*
 * Call this periodically. It lowers the sampling rate if sampling costs too much, and ages a curve
 * that gets too few reads to age by itself. Returns the number of reads so far.
 */
uint64_t curve_tend(struct curve *curve, nanoseconds now);

/* A snapshot of the curve, which is linear between its points. */
struct curve_shape {
	double reads;	    /* how many reads it rests on; older ones count for less */
	double measured;    /* the fraction of those that really went to storage */
	double sampling;    /* the fraction of blocks that is sampled */
	uint64_t all_reads; /* since the curve was created */
	size_t count;
	struct curve_point {
		double blocks, miss;
	} points[2 * CURVE_BUCKETS + 1];
};

void curve_shape(struct curve *curve, struct curve_shape *shape);

/* Returns the miss ratio of a cache of this many blocks. */
double shape_miss(const struct curve_shape *shape, double blocks);

/* Returns the smallest size, in blocks, that gets this fraction of an unlimited cache's hits. */
double shape_size_for(const struct curve_shape *shape, double share);

/*
 * Reduces the curve to its lower convex hull. LRU gets no hits from a loop until all of it fits,
 * but this cache keeps a fixed part of the loop, so the hull describes it better.
 */
void shape_straighten(struct curve_shape *shape);
