/*
 * The admission and eviction policy, which placement.c explains. The caller of every function holds
 * the shard's lock.
 */
#pragma once

#include "cache/cache.h"
#include "cache/shard.h"

struct placement {
	atomic_bool by_recency; /* plain LRU, which exists only for comparison */
	atomic_bool has_filled;
	_Atomic uint64_t
		unadopted_bytes; /* room that is kept for the blocks of an earlier worker */
};

/* A block that is being offered to the cache. */
struct candidate {
	const struct digest *digest;
	uint64_t hash;
	const void *bytes;
	struct cache_user user;
	enum cache_arrival arrival;
};

/* These update a cached block's list, recency and flags, after a read or a hint about guests. */
void placement_hit(struct shard *shard, slot_id id, struct cache_user user);
void placement_hint(struct shard *shard, slot_id id, enum cache_hint hint);

/* Returns the block to evict when one has to go, or 0 if no unpinned one is found. */
slot_id placement_least_valuable(struct shard *shard);

/* Removes a block, and queues it for lending to a peer if it is worth that. */
void placement_evict(struct shard *shard, slot_id id);

/*
 * Copies a block that is not cached yet into a slot, evicting others if the policy allows. Returns
 * the slot, or 0 if the block is refused.
 */
slot_id placement_admit(struct placement *placement, struct shard *shard,
			const struct candidate *candidate);
