/* Which blocks get a slot, and which lose theirs. Hold the shard's lock. */
#pragma once

#include "cache/cache.h"
#include "cache/shard.h"

void placement_hit(struct shard *shard, slot_id id);

/* Returns a slot that is in the table and whose bytes the caller fills in, or 0 to refuse. */
slot_id placement_admit(struct shard *shard, const struct digest *digest, uint64_t hash,
			owner_id owner, enum cache_arrival arrival);
