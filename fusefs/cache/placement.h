/* Which blocks get a slot, and which lose theirs. Hold the shard's lock. */
#pragma once

#include "cache/cache.h"
#include "cache/shard.h"

struct placement {
	atomic_bool by_recency; /* for comparison only */
	atomic_bool has_filled;
};

struct candidate {
	const struct digest *digest;
	uint64_t hash;
	const void *bytes;
	struct cache_user user;
	enum cache_arrival arrival;
};

void placement_hit(struct shard *shard, slot_id id, struct cache_user user);
void placement_hint(struct shard *shard, slot_id id, enum cache_hint hint);

/* The block to evict when one has to go, or 0. */
slot_id placement_least_valuable(struct shard *shard);

/* Removes a block, and offers it to a peer if it is worth that. */
void placement_evict(struct shard *shard, slot_id id);

/* Returns the slot that now has the block, or 0 if it is refused. */
slot_id placement_admit(struct placement *placement, struct shard *shard,
			const struct candidate *candidate);
