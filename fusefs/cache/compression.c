/*
 * Background compression of cached blocks.
 *
 * Blocks always enter the cache uncompressed, so no request waits for the compressor. Once a shard
 * is within a sixteenth of full, the maintenance thread compresses its least recently used blocks,
 * and only as many as it takes to keep that much room free. A cache that has room spends no CPU on
 * this. The price is that blocks which arrive faster than one thread compresses them find the cache
 * full.
 *
 * A compressed block stays compressed, and each hit on it pays for decompression. So the most
 * recently used blocks and a limited number of often read ones are exempt. Blocks on the spare list
 * are not worth compressing, since they make way for any newcomer.
 *
 * A block is pinned while it is compressed, so that the shard's lock can be dropped meanwhile. It
 * then moves to a smaller slot. SLOT_TRIED keeps it from being looked at again.
 */
#include "cache/codec.h"
#include "cache/internal.h"

/* Below this, the free slots of all sizes would cost more than compression gains. */
#define SMALLEST_LIMIT (8 * MIB)

enum {
	ROOM_SHARE = 16,   /* 1/16 of the capacity is kept free, while that is possible */
	RECENT_SHARE = 64, /* 1/64 holds the most recently used blocks uncompressed */
	HOT_SHARE = 32,	   /* 1/32 holds uncompressed blocks with HOT_READS reads or more */
	HOT_READS = 4,
	BATCH = 16,
	MAX_PASSED = 256, /* blocks to look at in one hold of the lock */
};

static uint64_t capacity_of(const struct cache *cache)
{
	return arena_mixed_capacity(cache->arena) / cache->shard_count;
}

bool shard_wants_compression(const struct cache *cache, const struct shard *shard)
{
	uint64_t capacity = capacity_of(cache);

	ASSERT_LOCKED(&shard->lock);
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

/* Pins up to BATCH of the oldest untried blocks, and returns how many it put in `ids`. */
static size_t pick_locked(struct shard *shard, uint64_t capacity, slot_id *ids)
{
	uint64_t recent = capacity / RECENT_SHARE / BLOCK_BYTES;
	size_t count = 0;

	ASSERT_LOCKED(&shard->lock);
	/*
	 * Start over at the end of the list: blocks that found no smaller slot are still untried.
	 */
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

/* Compresses a pinned block and unpins it. Returns false if no smaller slot could be had. */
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
	count = wanted ? pick_locked(shard, capacity_of(cache), ids) : 0;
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
