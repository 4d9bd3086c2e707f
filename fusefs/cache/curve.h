/*
 * An online miss-ratio curve of an LRU cache, by the average-eviction-time model.
 *
 * Blocks are sampled by hash. For each sampled read it notes how many reads have passed since that
 * block's last one. With P(t) the share of reads whose reuse time is above t, a cache of c blocks
 * misses P(T), where the sum of P up to T is c. Any thread may call in.
 */
#pragma once

#include "common/block/digest.h"

#define CURVE_STEPS 32
#define CURVE_BUCKETS (28 * (size_t)CURVE_STEPS)

struct curve;

/* `slots` is a power of two. They take 12 bytes each, and the rest 14 KiB. */
size_t curve_bytes(size_t slots);
struct curve *curve_create(size_t slots, uint64_t seed);
void curve_destroy(struct curve *curve);

/* The sampled ones among some reads. */
struct reuse {
	unsigned int first, again;
};

/* Notes reads in their order. `misses` of them went to storage. */
struct reuse curve_note(struct curve *curve, const block_key *keys, size_t count, size_t misses);

/* Call it now and then: it bounds the sampling's cost, and ages what reads have not aged.
 * Returns the number of reads so far. */
uint64_t curve_tend(struct curve *curve, nanoseconds now);

/* The curve as of one moment. Between its points it is a straight line. */
struct curve_shape {
	double reads;	    /* behind it, the older ones counting for less */
	double measured;    /* the share of those that did go to storage */
	double sampling;    /* the share of blocks that is sampled */
	uint64_t all_reads; /* ever */
	size_t count;
	struct curve_point {
		double blocks, miss;
	} points[2 * CURVE_BUCKETS + 1];
};

void curve_shape(struct curve *curve, struct curve_shape *shape);
double shape_miss(const struct curve_shape *shape, double blocks);

/* The least size that gets this share of the hits that any size would. */
double shape_size_for(const struct curve_shape *shape, double share);

/* Drops the points that a cache can better by keeping a fixed part of a loop: the convex hull. */
void shape_straighten(struct curve_shape *shape);
