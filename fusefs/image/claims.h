/*
 * The blocks that are being fetched right now, by digest. Clones that boot together miss the same
 * block at the same moment: the first claims it, and the others wait for it to reach the cache.
 */
#pragma once

#include "common/digest.h"
#include "common/table.h"

struct claim {
	struct table_link link;
	const struct digest *digest;
};

/* False if another has it. The claim and the digest stay in place until claim_release(). */
bool claim_take(struct claim *claim, const struct digest *digest);
void claim_release(struct claim *claim);

/* Returns once nobody claims the digest, or at the deadline. Hold no claim while waiting. */
void claim_wait(const struct digest *digest, nanoseconds deadline);
