/* The cache's own structure, and the functions that only the files of cache/ call. */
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
	struct adoption *_Atomic adoption; /* NULL if there was nothing to adopt */
	atomic_bool adopting;

	_Atomic uint64_t charged;
	/* Held to change the next seven fields. It is taken before a shard's lock. */
	pthread_mutex_t resizing;
	_Atomic uint64_t size, limit, set_aside;
	uint64_t ceiling, overhead;
	_Atomic uint64_t reserved;     /* withheld from the arena to cover `charged` */
	_Atomic uint64_t table_blocks; /* how many blocks each shard's tables may grow to */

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

/*
 * The caller of these two holds the shard's lock. pin_slot() fails if the pin count is at its
 * maximum.
 */
bool pin_slot(struct cache *cache, struct shard *shard, slot_id id, struct cache_pin *pin);
bool shard_wants_compression(const struct cache *cache, const struct shard *shard);

/*
 * compression.c: compresses a few of a shard's blocks. Returns false if the shard needs no
 * compression, or if a compressed block found no slot.
 */
bool compress_some(struct cache *cache, struct shard *shard);

/*
 * eviction.c: brings the arena within its limit, and compacts it if it is tight. Returns whether
 * there was anything to do. cache_set_ceiling() explains `urgent`.
 */
bool fit_arena(struct cache *cache, bool urgent);

/*
 * size.c: resizes the tables if compression or a new limit has changed how many blocks fit, and the
 * arena if the memory of the miss-ratio curves has changed.
 */
void rebalance(struct cache *cache);

/* adoption.c: frees blocks that are still to be adopted, until the two arenas fit in `limit`. */
void adoption_fit(struct cache *cache, uint64_t limit);
/* Frees all of them. Once this has returned, no more blocks are adopted. */
void adoption_abandon(struct cache *cache);
void adoption_destroy(struct cache *cache, bool keep_memory);

/* maintenance.c */
void maintenance_wake(struct cache *cache);
void maintenance_stop(struct cache *cache);
