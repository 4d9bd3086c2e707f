/* Passing the cached blocks from a worker that retires to its successor. */
#include "cache/internal.h"

int cache_memory(const struct cache *cache)
{
	return arena_fd(cache->arena);
}

/*
 * The successor hashes with another seed, so it cannot use these sketches. Each block's read count
 * is passed on in its slot's `epoch` field instead, which the feed no longer needs.
 */
void cache_seal(struct cache *cache)
{
	maintenance_stop(cache);
	for (struct shard *shard = cache->shards; shard < cache->shards + cache->shard_count;
	     shard++) {
		for (size_t bucket = 0; bucket < shard->bucket_count; bucket++) {
			for (slot_id id = shard->buckets[bucket]; id;) {
				struct slot *slot = arena_slot(cache->arena, id);

				slot->epoch = sketch_count(&shard->sketch,
							   digest_hash(&slot->digest, cache->seed));
				id = slot->chain;
			}
		}
	}
	arena_seal(cache->arena);
}

/*
 * Enters an inherited slot in the tables. Owners and image numbers are assigned afresh and peers
 * forget their agreements, so only the flags that describe the block itself are kept.
 */
static void adopt_slot(void *context, slot_id id)
{
	struct cache *cache = context;
	struct slot *slot = arena_slot(cache->arena, id);
	uint64_t hash = digest_hash(&slot->digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	unsigned int reads = slot->epoch;

	slot->home = shard->home;
	slot->sharers = slot->pins = slot->owner = 0;
	slot->flags &= SLOT_STREAMED | SLOT_TRIED | SLOT_HOT;
	shard_insert(shard, id, hash, slot->list == LIST_SPARE ? LIST_SPARE : LIST_MAIN);
	sketch_raise(&shard->sketch, hash, reads);
}

bool cache_adopt(struct cache *cache, int fd)
{
	struct arena *arena = arena_adopt(fd);
	size_t blocks;

	if (!arena)
		return false;
	arena_destroy(cache->arena);
	cache->arena = arena;
	blocks = roundup(arena_count(arena) / cache->shard_count * 17 / 16, SKETCH_GRAIN);
	cache->table_blocks = blocks;
	for (size_t i = 0; i < cache->shard_count; i++) {
		cache->shards[i].arena = arena;
		shard_reserve(&cache->shards[i], blocks);
	}
	arena_each(arena, adopt_slot, cache);
	cache_resize(cache, cache->size);
	return true;
}
