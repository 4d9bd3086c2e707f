/*
 * Creates and destroys the cache, and divides cache_size among the arena, the tables, the
 * miss-ratio curves, charges from other modules and the process's overhead.
 */
#include "cache/adoption.h"
#include "cache/internal.h"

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
	*cache = (struct cache){ .shard_count = 4, .seed = random_seed(), .ceiling = UINT64_MAX };
	while (cache->shard_count < MAX_SHARDS &&
	       size / BYTES_PER_BLOCK / cache->shard_count >= 2 * (uint64_t)SHARD_BLOCKS)
		cache->shard_count *= 2;
	error = arena_create(largest_size, &cache->arena)
			?: tables_create(&cache->tables, cache->shard_count,
					 largest_size / SMALLEST_SLOT, cache->seed);
	if (error) {
		if (cache->arena)
			arena_destroy(cache->arena, false);
		free(cache);
		return error;
	}
	pthread_mutex_init(&cache->resizing, NULL);
	pthread_mutex_init(&cache->maintenance.lock, NULL);
	cache->feed = feed_create();
	cache->quotas = quotas_create();
	for (size_t i = 0; i < cache->shard_count; i++) {
		pthread_mutex_init(&cache->shards[i].lock, NULL);
		cache->shards[i].arena = cache->arena;
		cache->shards[i].tables = &cache->tables;
		cache->shards[i].feed = cache->feed;
		cache->shards[i].quotas = cache->quotas;
		cache->shards[i].seed = cache->seed;
		cache->shards[i].home = i + 1;
		shard_resize(&cache->shards[i], 0);
	}
	cache_resize(cache, size);
	*result = cache;
	return 0;
}

static void destroy(struct cache *cache, bool keep_memory)
{
	cache_stop_adopting(cache);
	maintenance_stop(cache);
	adoption_destroy(cache, keep_memory);
	for (size_t i = 0; i < cache->shard_count; i++)
		sketch_reset(&cache->shards[i].sketch, 0);
	tables_destroy(&cache->tables, keep_memory);
	arena_destroy(cache->arena, keep_memory);
	feed_destroy(cache->feed);
	quotas_destroy(cache->quotas);
	free(cache);
}

void cache_destroy(struct cache *cache)
{
	destroy(cache, false);
}

void cache_prepare_to_leave(struct cache *cache)
{
	arena_unmap_pages(cache->arena);
}

void cache_leave(struct cache *cache)
{
	destroy(cache, true);
}

/* Gives the arena what the other uses leave of the limit, and evicts until it fits. */
static void limit_arena_locked(struct cache *cache, bool urgent)
{
	uint64_t limit = cache->limit, taken = MIN(cache->reserved + cache->set_aside, limit);
	uint64_t others = taken + MIN(cache->overhead, (limit - taken) / 2) +
			  quotas_overhead_bytes(cache->quotas) +
			  cache->table_blocks * cache->shard_count * TABLE_BYTES_PER_BLOCK;

	ASSERT_LOCKED(&cache->resizing);
	quotas_set_room(cache->quotas, limit - taken);
	cache->shrinking = true;
	arena_set_limit(cache->arena, limit - MIN(limit, others));
	adoption_fit(cache, limit - MIN(limit, others));
	fit_arena(cache, urgent);
	cache->shrinking = false;
}

/* Estimates how many blocks a shard of the full cache holds, at the present average block size. */
static uint64_t expected_blocks(struct cache *cache)
{
	struct cache_usage usage = cache_usage(cache);
	uint64_t each = BYTES_PER_BLOCK;

	if (usage.compressed_blocks)
		each -= BLOCK_BYTES - usage.slot_bytes / usage.blocks;
	return roundup(cache->limit / each / cache->shard_count, SKETCH_GRAIN);
}

/* A rebuilt sketch forgets the blocks that are not cached, so callers avoid small changes. */
static void resize_tables_locked(struct cache *cache, uint64_t blocks, bool urgent)
{
	bool differs = blocks != cache->table_blocks;

	ASSERT_LOCKED(&cache->resizing);
	cache->table_blocks = blocks;
	limit_arena_locked(cache, urgent);
	for (size_t i = 0; differs && i < cache->shard_count; i++) {
		WITH_LOCK(&cache->shards[i].lock);

		shard_resize(&cache->shards[i], blocks);
	}
}

static void apply_limit_locked(struct cache *cache)
{
	uint64_t size = cache->size, limit = MIN(size, cache->ceiling);

	ASSERT_LOCKED(&cache->resizing);
	if (limit > cache->limit)
		cache->placement.has_filled = false;
	cache->limit = limit;
	cache->reserved = MIN(cache->reserved, limit / 2);
}

/*
 * A rebuild visits every block, which takes longer than evicting a quarter of them. So the tables
 * shrink only by more than that.
 */
static bool is_worth_shrinking(uint64_t table_blocks, uint64_t wanted)
{
	return wanted < table_blocks - table_blocks / 4;
}

void cache_resize(struct cache *cache, uint64_t size)
{
	uint64_t blocks, now;
	WITH_LOCK(&cache->resizing);

	cache->size = size;
	apply_limit_locked(cache);
	blocks = expected_blocks(cache);
	now = cache->table_blocks;
	resize_tables_locked(cache, is_worth_shrinking(now, blocks) ? blocks : MAX(now, blocks),
			     false);
}

/*
 * Tables that are at least half full are left for rebalance() to shrink later, since rebuilding
 * them would delay the reclaimer's next step.
 */
void cache_set_ceiling(struct cache *cache, uint64_t ceiling, bool urgent)
{
	WITH_LOCK(&cache->resizing);

	cache->ceiling = ceiling;
	apply_limit_locked(cache);
	if (cache_usage(cache).blocks / cache->shard_count < cache->table_blocks / 2)
		resize_tables_locked(
			cache, MIN(expected_blocks(cache), (uint64_t)cache->table_blocks), urgent);
	else
		limit_arena_locked(cache, urgent);
}

void cache_set_overhead(struct cache *cache, uint64_t bytes)
{
	WITH_LOCK(&cache->resizing);

	cache->overhead = bytes;
	limit_arena_locked(cache, false);
}

void cache_set_aside(struct cache *cache, uint64_t bytes)
{
	WITH_LOCK(&cache->resizing);

	cache->set_aside = bytes;
	limit_arena_locked(cache, false);
}

void rebalance(struct cache *cache)
{
	uint64_t blocks = expected_blocks(cache), now = cache->table_blocks;
	bool far_off = blocks > now + now / 8 || is_worth_shrinking(now, blocks);

	if (!quotas_overhead_changed(cache->quotas) && !far_off)
		return;
	WITH_LOCK(&cache->resizing);

	resize_tables_locked(cache, far_off ? expected_blocks(cache) : cache->table_blocks, false);
}

/* Lowering the arena's limit moves blocks, so room for charges is reserved this far ahead. */
static uint64_t reserve_step(uint64_t charged)
{
	return MIN(charged / 8 + 4 * KIB, MIB);
}

/*
 * Fits the reserve to the charges. Gives up if a resize is running, since that may take a second.
 */
static void adjust_reserve(struct cache *cache)
{
	uint64_t charged;

	if (pthread_mutex_trylock(&cache->resizing))
		return;
	charged = cache->charged;
	cache->reserved = charged ? MIN(charged + reserve_step(charged), cache->limit / 2) : 0;
	limit_arena_locked(cache, false);
	pthread_mutex_unlock(&cache->resizing);
}

bool cache_charge(struct cache *cache, size_t bytes)
{
	uint64_t charged = atomic_fetch_add(&cache->charged, bytes) + bytes;

	if (charged > cache->reserved && charged <= cache->limit / 2)
		adjust_reserve(cache);
	if (charged <= cache->reserved)
		return true;
	cache->charged -= bytes;
	return false;
}

void cache_refund(struct cache *cache, size_t bytes)
{
	uint64_t charged = atomic_fetch_sub(&cache->charged, bytes) - bytes;

	if (bytes && cache->reserved > 2 * charged + (charged ? reserve_step(charged) : 0))
		adjust_reserve(cache);
}

bool cache_is_overcharged(struct cache *cache)
{
	return cache->charged > cache->limit / 2;
}

bool cache_is_crowded(struct cache *cache)
{
	return cache->charged + cache->charged / 16 + KIB > cache->limit / 2;
}

bool cache_is_full(struct cache *cache)
{
	if (cache->placement.has_filled &&
	    3 * arena_filled(cache->arena) + cache->reserved + cache->set_aside < cache->limit)
		cache->placement.has_filled = false;
	return cache->placement.has_filled;
}

uint64_t cache_size(const struct cache *cache)
{
	return cache->limit;
}

struct cache_usage cache_usage(struct cache *cache)
{
	struct cache_usage usage = { .size = cache->size,
				     .limit = cache->limit,
				     .charged = cache->charged,
				     .adopting = cache->adopting,
				     .unadopted_bytes = cache->placement.unadopted_bytes };

	usage.memfd_bytes = arena_used(cache->arena) + usage.unadopted_bytes;
	usage.bytes = usage.charged + cache->set_aside + quotas_overhead_bytes(cache->quotas);
	for (size_t i = 0; i < cache->shard_count; i++) {
		struct shard *shard = &cache->shards[i];
		WITH_LOCK(&shard->lock);

		usage.memfd_bytes += shard_bucket_bytes(shard);
		usage.bytes += shard_sketch_bytes(shard);
		usage.blocks += shard->blocks;
		usage.compressed_blocks += shard->compressed_blocks;
		usage.slot_bytes += shard->slot_bytes;
		usage.saved_bytes += shard->shared_uses * BLOCK_BYTES;
	}
	usage.bytes += usage.memfd_bytes;
	return usage;
}
