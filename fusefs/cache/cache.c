#include "cache/cache.h"

#include "cache/placement.h"
#include "common/counters.h"

enum {
	MOST_SHARDS = 64,
	/* Fewer blocks than this in a shard would make its oldest block a poor choice of victim. */
	SHARD_BLOCKS = 512,
	TABLE_BYTES_PER_BLOCK = sizeof(slot_id) + SKETCH_BYTES_PER_BLOCK,
	BYTES_PER_BLOCK = BLOCK_BYTES + sizeof(struct slot) + TABLE_BYTES_PER_BLOCK,
};

struct cache {
	struct shard shards[MOST_SHARDS];
	uint32_t shard_count; /* a power of two */
	uint64_t seed;
	struct arena *arena;
	pthread_mutex_t resizing;
	_Atomic uint64_t size;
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
	while (cache->shard_count < MOST_SHARDS &&
	       size / BYTES_PER_BLOCK / cache->shard_count >= 2 * (uint64_t)SHARD_BLOCKS)
		cache->shard_count *= 2;
	for (size_t i = 0; i < cache->shard_count; i++) {
		pthread_mutex_init(&cache->shards[i].lock, NULL);
		cache->shards[i].arena = cache->arena;
		cache->shards[i].seed = cache->seed;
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
	free(cache);
}

static struct shard *shard_of(struct cache *cache, uint64_t hash)
{
	return &cache->shards[hash & (cache->shard_count - 1)];
}

/* Returns whether another image brought the block, and this one is new to it. */
static bool add_sharer(struct shard *shard, struct slot *slot, struct cache_user user)
{
	uint64_t bit = (uint64_t)1 << user.image % 64;
	bool joins = slot->sharers && !(slot->sharers & bit);

	slot->sharers |= bit;
	shard->shared_uses += joins;
	return joins;
}

static bool find_and_pin(struct cache *cache, const struct digest *digest, struct cache_user user,
			 struct cache_pin *pin, bool count)
{
	uint64_t hash = digest_hash(digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	struct slot *slot;
	slot_id id;
	WITH_LOCK(&shard->lock);

	if (count)
		sketch_add(&shard->sketch, hash);
	id = shard_find(shard, digest, hash);
	if (!id)
		return false;
	slot = arena_slot(cache->arena, id);
	slot->pins++;
	*pin = (struct cache_pin){ arena_bytes(cache->arena, id), id, shard - cache->shards };
	if (add_sharer(shard, slot, user))
		counter_add(COUNTER_DEDUP_READ_BYTES, BLOCK_BYTES);
	placement_hit(shard, id);
	return true;
}

bool cache_read(struct cache *cache, const struct digest *digest, struct cache_user user,
		struct cache_pin *pin)
{
	return find_and_pin(cache, digest, user, pin, true);
}

bool cache_read_again(struct cache *cache, const struct digest *digest, struct cache_user user,
		      struct cache_pin *pin)
{
	return find_and_pin(cache, digest, user, pin, false);
}

void cache_count_read(struct cache *cache, const struct digest *digest)
{
	uint64_t hash = digest_hash(digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	WITH_LOCK(&shard->lock);

	sketch_add(&shard->sketch, hash);
}

void cache_unpin(struct cache *cache, const struct cache_pin *pin)
{
	struct slot *slot = arena_slot(cache->arena, pin->slot);
	WITH_LOCK(&cache->shards[pin->shard].lock);

	if (!--slot->pins && slot->list == LIST_NONE)
		arena_free(cache->arena, pin->slot);
}

void cache_offer(struct cache *cache, const struct digest *digest, const void *block,
		 struct cache_user user, enum cache_arrival arrival)
{
	uint64_t hash = digest_hash(digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	slot_id id;
	WITH_LOCK(&shard->lock);

	id = shard_find(shard, digest, hash);
	if (id) {
		if (arrival == ARRIVAL_READ)
			placement_hit(shard, id);
	} else {
		id = placement_admit(shard, digest, hash, user.owner, arrival);
		counter_add(id ? COUNTER_CACHE_ADMITTED : COUNTER_CACHE_REFUSED, 1);
		if (!id)
			return;
		memcpy(arena_bytes(cache->arena, id), block, BLOCK_BYTES);
	}
	add_sharer(shard, arena_slot(cache->arena, id), user);
}

static void remove_slots(struct shard *shard, bool only_doomed)
{
	for (int list = LIST_SPARE; list < LIST_COUNT; list++) {
		for (slot_id id = shard->lists[list].oldest, next; id; id = next) {
			next = arena_slot(shard->arena, id)->newer;
			if (!only_doomed || arena_is_doomed(shard->arena, id))
				shard_remove(shard, id);
		}
	}
}

void cache_resize(struct cache *cache, uint64_t size)
{
	size_t shard_blocks = roundup(size / BYTES_PER_BLOCK / cache->shard_count, SKETCH_GRAIN);
	WITH_LOCK(&cache->resizing);

	cache->size = size;
	arena_set_limit(cache->arena,
			size - shard_blocks * cache->shard_count * TABLE_BYTES_PER_BLOCK);
	for (size_t i = 0; i < cache->shard_count; i++) {
		WITH_LOCK(&cache->shards[i].lock);

		remove_slots(&cache->shards[i], true);
		shard_resize(&cache->shards[i], shard_blocks);
	}
}

void cache_drop(struct cache *cache)
{
	for (size_t i = 0; i < cache->shard_count; i++) {
		struct shard *shard = &cache->shards[i];
		WITH_LOCK(&shard->lock);

		remove_slots(shard, false);
		shard_resize(shard, shard->most_blocks);
	}
}

struct cache_usage cache_usage(struct cache *cache)
{
	struct cache_usage usage = { .size = cache->size, .bytes = arena_used(cache->arena) };

	for (size_t i = 0; i < cache->shard_count; i++) {
		struct shard *shard = &cache->shards[i];
		WITH_LOCK(&shard->lock);

		usage.bytes += shard_table_bytes(shard);
		usage.blocks += shard->blocks;
		usage.saved_bytes += shard->shared_uses * BLOCK_BYTES;
	}
	return usage;
}
