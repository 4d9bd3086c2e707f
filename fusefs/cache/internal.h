/* What the files of cache/ share. */
#pragma once

#include "cache/placement.h"

struct cache {
	struct shard shards[MAX_SHARDS];
	uint32_t shard_count; /* a power of two */
	uint64_t seed;
	struct arena *arena;
	struct tables tables;
	struct feed *feed;
	struct quotas *quotas;
	struct placement placement;
	atomic_bool compressing, shrinking;

	_Atomic uint64_t charged;
	pthread_mutex_t resizing; /* held to change the next six */
	_Atomic uint64_t size, limit;
	uint64_t ceiling, overhead;
	_Atomic uint64_t reserved;     /* kept from the arena, for charges */
	_Atomic uint64_t table_blocks; /* that each shard's tables may grow to */

	struct {
		atomic_bool awake;
		pthread_mutex_t lock;
		pthread_cond_t wake;
		bool started, stopping;
		pthread_t thread;
	} maintenance;
};

static inline struct shard *shard_of(struct cache *cache, uint64_t hash)
{
	return &cache->shards[shard_number(hash, cache->shard_count)];
}

/* Hold the shard's lock for these two. */
bool pin_slot(struct cache *cache, struct shard *shard, slot_id id, struct cache_pin *pin);
bool shard_wants_compression(const struct cache *cache, const struct shard *shard);

/* compression.c: compresses a few of a shard's blocks. Returns whether it wanted that. */
bool compress_some(struct cache *cache, struct shard *shard);

/* eviction.c: brings the arena within its limit. Returns whether there was anything to do. */
bool fit_arena(struct cache *cache, bool urgent);

/* size.c: follows the number of blocks with the tables, and the curves' memory with the arena. */
void rebalance(struct cache *cache);

/* maintenance.c */
void maintenance_wake(struct cache *cache);
void maintenance_stop(struct cache *cache);
