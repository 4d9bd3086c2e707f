/* Which blocks get a slot, and which lose theirs. Hold the shard's lock. */
#pragma once

#include "cache/cache.h"
#include "cache/shard.h"

struct placement {
	atomic_bool by_recency; /* for comparison only */
	atomic_bool has_filled;
};

void placement_hit(struct shard *shard, slot_id id);
void placement_hint(struct shard *shard, slot_id id, enum cache_hint hint);

/* Moves a block out of a doomed extent, if need be at the cost of one that is worth less. */
void placement_evacuate(struct shard *shard, slot_id id);

/* Returns a slot that is in the table and whose bytes the caller fills in, or 0 to refuse. */
slot_id placement_admit(struct placement *placement, struct shard *shard,
			const struct digest *digest, uint64_t hash, owner_id owner,
			enum cache_arrival arrival);
