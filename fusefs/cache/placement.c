/*
 * The frequency rule. While there is room, everything is kept. Once the cache is full, a block gets
 * in only if it has been read clearly more often than the one it would displace. Plain recency
 * would keep what was just read, which is what the guests hold already.
 */
#include "cache/placement.h"

#include "common/counters.h"

/* How many pinned slots to pass over in search of a victim. */
enum {
	VICTIM_SEARCH = 64
};

void placement_hit(struct shard *shard, slot_id id)
{
	shard_touch(shard, id, LIST_MAIN);
}

static slot_id oldest_unpinned(const struct shard *shard, enum slot_list list)
{
	slot_id id = shard->lists[list].oldest;

	for (int tries = 0; id && tries < VICTIM_SEARCH; tries++) {
		const struct slot *slot = arena_slot(shard->arena, id);

		if (!slot->pins)
			return id;
		id = slot->newer;
	}
	return 0;
}

static slot_id choose_victim(struct shard *shard, uint64_t hash, enum cache_arrival arrival)
{
	slot_id victim = oldest_unpinned(shard, LIST_SPARE);
	uint64_t victim_hash;

	if (victim || arrival == ARRIVAL_WRITTEN)
		return victim;
	victim = oldest_unpinned(shard, LIST_MAIN);
	if (!victim)
		return 0;
	/* A lead of one is no lead: in a loop, whichever block was read last has it. */
	victim_hash = digest_hash(&arena_slot(shard->arena, victim)->digest, shard->seed);
	if (sketch_count(&shard->sketch, hash) > sketch_count(&shard->sketch, victim_hash) + 1)
		return victim;
	/* The next newcomer meets another block, so one popular block does not shield the rest. */
	shard_touch(shard, victim, LIST_MAIN);
	return 0;
}

slot_id placement_admit(struct shard *shard, const struct digest *digest, uint64_t hash,
			owner_id owner, enum cache_arrival arrival)
{
	slot_id id = arena_alloc(shard->arena, BLOCK_BYTES, owner);

	if (!id) {
		id = choose_victim(shard, hash, arrival);
		if (!id)
			return 0;
		shard_detach(shard, id);
		counter_add(COUNTER_CACHE_EVICTED, 1);
	}
	*arena_slot(shard->arena, id) =
		(struct slot){ .digest = *digest, .length = BLOCK_BYTES, .owner = owner };
	shard_insert(shard, id, hash, arrival == ARRIVAL_WRITTEN ? LIST_SPARE : LIST_MAIN);
	return id;
}
