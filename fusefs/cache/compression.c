/*
 * Which blocks are compressed: the least recently used, and only as many as it takes to keep some
 * room free. Spare blocks are not worth it, as they make way for any newcomer.
 */
#include "cache/codec.h"
#include "cache/internal.h"

/* Below this, the free slots of all sizes would cost more than compression gains. */
#define SMALLEST_LIMIT (8 * MIB)

enum {
	ROOM_SHARE = 16,   /* of the capacity is kept free, for as long as that is possible */
	RECENT_SHARE = 64, /* of it holds the blocks that were used last, as they are */
	HOT_SHARE = 32,	   /* and this those that have been read HOT_READS times */
	HOT_READS = 4,
	BATCH = 16,
	MAX_PASSED = 256, /* under the lock at a time */
};

static uint64_t capacity_of(const struct cache *cache)
{
	return arena_mixed_capacity(cache->arena) / cache->shard_count;
}

bool shard_wants_compression(const struct cache *cache, const struct shard *shard)
{
	uint64_t capacity = capacity_of(cache);

	return cache->compressing && cache->limit >= SMALLEST_LIMIT &&
	       shard->untried > capacity / RECENT_SHARE / BLOCK_BYTES &&
	       shard->main_bytes + shard->blocks * sizeof(struct slot) >
		       capacity - capacity / ROOM_SHARE;
}

static bool stays_hot(const struct shard *shard, const struct slot *slot, uint64_t capacity)
{
	return shard->hot_blocks < capacity / HOT_SHARE / BLOCK_BYTES &&
	       sketch_count(&shard->sketch, digest_hash(&slot->digest, shard->seed)) >= HOT_READS;
}

/* Pins the oldest untried blocks. Hold the lock. */
static size_t pick(struct shard *shard, uint64_t capacity, slot_id *ids)
{
	uint64_t recent = capacity / RECENT_SHARE / BLOCK_BYTES;
	size_t count = 0;

	/* Blocks that were picked and then found no slot are behind the mark. */
	shard->first_untried = shard->first_untried ?: shard->lists[LIST_MAIN].oldest;
	for (int passed = 0; shard->first_untried && count < BATCH &&
			     shard->untried > recent + count && passed < MAX_PASSED;
	     passed++) {
		slot_id id = shard->first_untried;
		const struct slot *slot = arena_slot(shard->arena, id);

		shard->first_untried = slot->newer;
		if (slot->flags & SLOT_TRIED)
			continue;
		if (stays_hot(shard, slot, capacity))
			shard_set_tried(shard, id, true);
		else if (shard_pin(shard, id))
			ids[count++] = id;
	}
	return count;
}

/* Returns false if there was no slot for it. */
static bool compress(struct shard *shard, slot_id id)
{
	uint8_t compressed[MAX_COMPRESSED_BYTES];
	size_t length = block_compress(arena_bytes(shard->arena, id), compressed);
	WITH_LOCK(&shard->lock);
	bool listed = arena_slot(shard->arena, id)->list != LIST_NONE;
	slot_id smaller = listed && length ? arena_alloc(shard->arena, length, shard->home) : 0;

	if (listed && (smaller || !length))
		shard_set_tried(shard, id, false);
	if (smaller)
		shard_move(shard, id, smaller, compressed);
	shard_unpin(shard, id);
	return smaller || !listed || !length;
}

bool compress_some(struct cache *cache, struct shard *shard)
{
	bool wanted, all_placed = true;
	slot_id ids[BATCH];
	size_t count;

	pthread_mutex_lock(&shard->lock);
	wanted = shard_wants_compression(cache, shard);
	count = wanted ? pick(shard, capacity_of(cache), ids) : 0;
	pthread_mutex_unlock(&shard->lock);
	for (size_t i = 0; i < count; i++)
		all_placed &= compress(shard, ids[i]);
	return wanted && all_placed;
}

void cache_use_compression(struct cache *cache, bool use)
{
	cache->compressing = use;
	maintenance_wake(cache);
}
