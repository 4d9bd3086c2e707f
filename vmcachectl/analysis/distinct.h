/*
 * Counts distinct blocks in fixed memory. The count is exact until the table is full. From then on
 * only the hashes in an ever smaller share are kept, and each stands for that many more.
 */
#pragma once

#include "common/base/util.h"

/*
 * A table of this size takes 16 MiB, and twice that while it is rebuilt. The count is exact for up
 * to 6 GiB of distinct blocks, and within 0.3% beyond that.
 */
#define DISTINCT_SLOTS ((size_t)1 << 21)

struct distinct {
	uint64_t *hashes; /* 0 is an empty slot */
	size_t slots, count;
	unsigned int halvings;
};

/* `slots` is a power of two. */
struct distinct distinct_create(size_t slots);
void distinct_free(struct distinct *distinct);

/* Returns how many new blocks this one stands for: none if it was seen, or is not in the sample. */
uint64_t distinct_add(struct distinct *distinct, uint64_t hash);
