/* What the files of cache/ share. */
#pragma once

#include "cache/placement.h"

#define MOST_SHARDS 64

struct cache {
	struct shard shards[MOST_SHARDS];
	uint32_t shard_count; /* a power of two */
	uint64_t seed;
	struct arena *arena;
	struct feed *feed;
	struct placement placement;

	_Atomic uint64_t charged;
	pthread_mutex_t resizing; /* held to change the next two */
	_Atomic uint64_t size;
	_Atomic uint64_t reserved; /* kept from the arena, for charges */
};

static inline struct shard *shard_of(struct cache *cache, uint64_t hash)
{
	return &cache->shards[hash & (cache->shard_count - 1)];
}

/* Hold the shard's lock. */
void pin_slot(struct cache *cache, struct shard *shard, slot_id id, struct cache_pin *pin);
