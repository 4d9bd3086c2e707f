/* What the files of cache/ share. */
#pragma once

#include "cache/placement.h"

#define MOST_SHARDS 64

struct cache {
	struct shard shards[MOST_SHARDS];
	uint32_t shard_count; /* a power of two */
	uint64_t seed;
	struct arena *arena;
	struct placement placement;

	_Atomic uint64_t charged;
	pthread_mutex_t resizing; /* held to change the next two */
	_Atomic uint64_t size;
	_Atomic uint64_t reserved; /* kept from the arena, for charges */
};
