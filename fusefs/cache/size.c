/* The cache's memory: making it, dividing cache_size among its uses, and giving it back. */
#include "cache/state.h"

enum {
	/* Fewer blocks than this in a shard would make its oldest block a poor choice of victim. */
	SHARD_BLOCKS = 512,
	TABLE_BYTES_PER_BLOCK = sizeof(slot_id) + SKETCH_BYTES_PER_BLOCK,
	BYTES_PER_BLOCK = BLOCK_BYTES + sizeof(struct slot) + TABLE_BYTES_PER_BLOCK,
};

int cache_create(uint64_t size, uint64_t largest_size, struct cache **result)
{
	struct cache *cache = aligned_alloc(_Alignof(struct cache), sizeof(*cache));
	int error;

	if (!cache)
		return -ENOMEM;
	*cache = (struct cache){ .shard_count = 4, .seed = random_seed() };
	error = arena_create(largest_size, &cache->arena);
	if (error) {
		free(cache);
		return error;
	}
	pthread_mutex_init(&cache->resizing, NULL);
	cache->feed = feed_create();
	while (cache->shard_count < MOST_SHARDS &&
	       size / BYTES_PER_BLOCK / cache->shard_count >= 2 * (uint64_t)SHARD_BLOCKS)
		cache->shard_count *= 2;
	for (size_t i = 0; i < cache->shard_count; i++) {
		pthread_mutex_init(&cache->shards[i].lock, NULL);
		cache->shards[i].arena = cache->arena;
		cache->shards[i].feed = cache->feed;
		cache->shards[i].seed = cache->seed;
		cache->shards[i].home = i + 1;
	}
	cache_resize(cache, size);
	*result = cache;
	return 0;
}

void cache_destroy(struct cache *cache)
{
	for (size_t i = 0; i < cache->shard_count; i++) {
		free(cache->shards[i].buckets);
		sketch_reset(&cache->shards[i].sketch, 0);
	}
	arena_destroy(cache->arena);
	feed_destroy(cache->feed);
	free(cache);
}

static size_t shard_blocks(const struct cache *cache)
{
	return roundup(cache->size / BYTES_PER_BLOCK / cache->shard_count, SKETCH_GRAIN);
}

/* Gives the arena what tables and charges leave. Hold `resizing`. */
static void limit_arena(struct cache *cache)
{
	uint64_t others =
		cache->reserved + shard_blocks(cache) * cache->shard_count * TABLE_BYTES_PER_BLOCK;
	uint8_t home, same;

	arena_set_limit(cache->arena, cache->size - MIN(cache->size, others));
	for (slot_id id = 0; (id = arena_find_doomed(cache->arena, id + 1, &home));) {
		struct shard *shard = &cache->shards[home - 1];
		WITH_LOCK(&shard->lock);

		/* It may have been freed meanwhile, but not allocated again. */
		if (arena_find_doomed(cache->arena, id, &same) == id &&
		    arena_slot(cache->arena, id)->list != LIST_NONE)
			placement_evacuate(shard, id);
	}
}

void cache_resize(struct cache *cache, uint64_t size)
{
	WITH_LOCK(&cache->resizing);

	if (size > cache->size)
		cache->placement.has_filled = false;
	cache->size = size;
	cache->reserved = MIN(cache->reserved, size / 2);
	limit_arena(cache);
	for (size_t i = 0; i < cache->shard_count; i++) {
		WITH_LOCK(&cache->shards[i].lock);

		shard_resize(&cache->shards[i], shard_blocks(cache));
	}
}

/* Moving the arena's limit moves blocks, so it is done in steps. */
static uint64_t reserve_step(uint64_t charged)
{
	return MIN(charged / 8 + 4 * KIB, MIB);
}

/* Never waits for a resize, which may take a second. */
static void adjust_reserve(struct cache *cache)
{
	uint64_t charged;

	if (pthread_mutex_trylock(&cache->resizing))
		return;
	charged = cache->charged;
	cache->reserved = charged ? MIN(charged + reserve_step(charged), cache->size / 2) : 0;
	limit_arena(cache);
	pthread_mutex_unlock(&cache->resizing);
}

bool cache_charge(struct cache *cache, size_t bytes)
{
	uint64_t charged = cache->charged += bytes;

	if (charged > cache->reserved && charged <= cache->size / 2)
		adjust_reserve(cache);
	if (charged <= cache->reserved)
		return true;
	cache->charged -= bytes;
	return false;
}

void cache_refund(struct cache *cache, size_t bytes)
{
	uint64_t charged = cache->charged -= bytes;

	if (bytes && cache->reserved > 2 * charged + (charged ? reserve_step(charged) : 0))
		adjust_reserve(cache);
}

bool cache_is_overcharged(struct cache *cache)
{
	return cache->charged > cache->size / 2;
}

bool cache_is_crowded(struct cache *cache)
{
	return cache->charged + cache->charged / 16 + KIB > cache->size / 2;
}

bool cache_is_full(struct cache *cache)
{
	if (cache->placement.has_filled &&
	    arena_filled(cache->arena) < (cache->size - cache->reserved) / 3)
		cache->placement.has_filled = false;
	return cache->placement.has_filled;
}

void cache_drop(struct cache *cache)
{
	for (size_t i = 0; i < cache->shard_count; i++) {
		struct shard *shard = &cache->shards[i];
		WITH_LOCK(&shard->lock);

		for (int list = LIST_NONE + 1; list < LIST_COUNT; list++)
			while (shard->lists[list].oldest)
				shard_remove(shard, shard->lists[list].oldest);
		shard_resize(shard, shard->most_blocks);
	}
}

uint64_t cache_size(const struct cache *cache)
{
	return cache->size;
}

struct cache_usage cache_usage(struct cache *cache)
{
	struct cache_usage usage = { .size = cache->size, .charged = cache->charged };

	usage.bytes = usage.charged + arena_used(cache->arena);
	for (size_t i = 0; i < cache->shard_count; i++) {
		struct shard *shard = &cache->shards[i];
		WITH_LOCK(&shard->lock);

		usage.bytes += shard_table_bytes(shard);
		usage.blocks += shard->blocks;
		usage.saved_bytes += shard->shared_uses * BLOCK_BYTES;
	}
	return usage;
}
