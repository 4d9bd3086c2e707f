/*
 * Usage: curve_error <TRACE
 * Replays little-endian 32-bit block numbers through the mount's curve, and prints its mean
 * absolute error against an exact LRU stack, for several samplings, and what a read costs.
 */
#include <stdio.h>

#include "tests/unit/exact_curve.h"

#define SLOTS 32768
#define SEEDS 9

int main(void)
{
	AUTO_FREE uint32_t *blocks = NULL, *distances = NULL;
	size_t count = 0, limit = 0, distinct = 0;

	for (size_t got = 1; got; count += got) {
		blocks = must_realloc(blocks, (count + MIB) * sizeof(*blocks));
		got = fread(blocks + count, sizeof(*blocks), MIB, stdin);
	}
	if (!count) {
		fputs("curve_error: the trace is empty\n", stderr);
		return EXIT_FAILURE;
	}
	for (size_t i = 0; i < count; i++) {
		blocks[i] = le32toh(blocks[i]);
		limit = MAX(limit, (size_t)blocks[i] + 1);
	}
	distances = must_alloc(count * sizeof(*distances));
	stack_distances(blocks, count, limit, distances);
	for (size_t i = 0; i < count; i++)
		distinct += !distances[i];
	printf("%zu reads of %zu blocks\n", count, distinct);
	for (uint64_t seed = 0; seed < SEEDS; seed++) {
		struct curve *curve = curve_create(SLOTS, key_hash(seed, 1));
		nanoseconds start = clock_now(CLOCK_THREAD_CPUTIME_ID), spent;

		replay(curve, blocks, count);
		spent = clock_now(CLOCK_THREAD_CPUTIME_ID) - start;
		printf("mean absolute error %.4f, %.0f ns for each read\n",
		       mean_absolute_error(curve, distances, count, distinct),
		       (double)spent / (double)count);
		curve_destroy(curve);
	}
	return EXIT_SUCCESS;
}
