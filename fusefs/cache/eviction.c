/*
 * Bulk eviction and compaction. To shrink the arena, the least valuable blocks are evicted, and
 * then the survivors are moved out of some extents so that those can go back to the kernel.
 */
#include "cache/internal.h"
#include "common/stats/counters.h"

/* The most blocks to evict in one hold of a shard's lock. */
#define BATCH 32

static bool trim_shard(struct shard *shard)
{
	int count = 0;
	WITH_LOCK(&shard->lock);

	for (slot_id id; count < BATCH && arena_room(shard->arena) < 0 &&
			 (id = placement_least_valuable(shard));
	     count++)
		placement_evict(shard, id);
	return count;
}

/* Evicts from the shards in turn until the blocks fit. Returns whether it evicted any. */
static bool trim(struct cache *cache)
{
	size_t shard = random_seed(), in_vain = 0;
	bool trimmed = false;

	while (arena_room(cache->arena) < 0 && in_vain < cache->shard_count) {
		in_vain =
			trim_shard(&cache->shards[shard++ % cache->shard_count]) ? 0 : in_vain + 1;
		trimmed |= !in_vain;
	}
	return trimmed;
}

/*
 * Moves a block out of a doomed extent. If no slot is free, it evicts the shard's least valuable
 * block when that frees a slot of the right size, and otherwise the block itself.
 */
static void evacuate(struct shard *shard, slot_id id)
{
	const struct slot *slot = arena_slot(shard->arena, id);
	slot_id room;

	while (!(room = arena_alloc(shard->arena, slot->length, shard->home))) {
		slot_id victim = slot->list == LIST_SPARE ? 0 : placement_least_valuable(shard);

		if (!victim || slot_bytes_for(arena_slot(shard->arena, victim)->length) !=
				       slot_bytes_for(slot->length))
			victim = id;
		placement_evict(shard, victim);
		if (victim == id)
			return;
	}
	shard_move(shard, id, room, arena_bytes(shard->arena, id));
}

static void empty_extent(struct cache *cache, slot_id id, bool urgent)
{
	for (uint8_t home, same; (id = arena_next_doomed(cache->arena, id, &home));) {
		struct shard *shard = &cache->shards[home - 1];
		WITH_LOCK(&shard->lock);

		/* Before the lock was taken, the slot may have been freed and its extent reused. */
		if (arena_next_doomed(cache->arena, id - 1, &same) != id || same != home ||
		    arena_slot(cache->arena, id)->list == LIST_NONE)
			continue;
		if (urgent) {
			counter_add(COUNTER_CACHE_EVICTED, 1);
			shard_remove(shard, id);
		} else {
			evacuate(shard, id);
		}
	}
}

bool fit_arena(struct cache *cache, bool urgent)
{
	bool worked = !urgent && arena_room(cache->arena) < 0 && trim(cache);

	for (slot_id start; (start = arena_doom(cache->arena)); worked = true)
		empty_extent(cache, start, urgent);
	return worked;
}

/*
 * Each shard evicts an equal part, oldest first. A second round makes up for shards that had too
 * few of the image's blocks.
 */
void cache_limit_image(struct cache *cache, unsigned int image, uint64_t limit)
{
	for (size_t turn = 0; turn < (size_t)2 * cache->shard_count; turn++) {
		struct shard *shard = &cache->shards[turn % cache->shard_count];
		uint64_t bytes = quotas_image_bytes(cache->quotas, image), goal = limit;

		if (bytes <= limit)
			return;
		if (turn < cache->shard_count)
			goal = bytes - (bytes - limit) / (cache->shard_count - turn);
		WITH_LOCK(&shard->lock);

		for (int list = LIST_SPARE; list < LIST_COUNT; list++) {
			for (slot_id id = shard->lists[list].oldest, next;
			     id && quotas_image_bytes(cache->quotas, image) > goal; id = next) {
				next = arena_slot(cache->arena, id)->newer;
				if (arena_slot(cache->arena, id)->image == (uint16_t)image)
					placement_evict(shard, id);
			}
		}
	}
}

void cache_drop(struct cache *cache)
{
	adoption_abandon(cache);
	for (size_t i = 0; i < cache->shard_count; i++) {
		struct shard *shard = &cache->shards[i];
		WITH_LOCK(&shard->lock);

		for (int list = LIST_NONE + 1; list < LIST_COUNT; list++)
			while (shard->lists[list].oldest)
				shard_remove(shard, shard->lists[list].oldest);
		shard_resize(shard, shard->max_blocks);
		sketch_reset(&shard->sketch, shard->bucket_count - 1);
	}
}
