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

void placement_hit(struct shard *shard, slot_id id, struct cache_user user)
{
	struct slot *slot = arena_slot(shard->arena, id);

	slot->flags &= ~(SLOT_RESCUED | (user.streaming ? 0 : SLOT_STREAMED));
	shard_touch(shard, id, slot->flags & SLOT_YIELDED ? LIST_SPARE : LIST_MAIN);
}

void placement_hint(struct shard *shard, slot_id id, enum cache_hint hint)
{
	struct slot *slot = arena_slot(shard->arena, id);
	enum slot_list list;

	if (hint == HINT_NONE || slot->flags & SLOT_YIELDED)
		return;
	if (hint == HINT_RESCUED)
		slot->flags |= SLOT_RESCUED;
	list = hint == HINT_HELD && !(slot->flags & SLOT_RESCUED) ? LIST_SPARE : LIST_MAIN;
	if (slot->list != list)
		shard_touch(shard, id, list);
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

static slot_id least_valuable(const struct shard *shard)
{
	return oldest_unpinned(shard, LIST_SPARE) ?: oldest_unpinned(shard, LIST_MAIN);
}

static bool is_spare(enum cache_arrival arrival)
{
	return arrival == ARRIVAL_SPARE || arrival == ARRIVAL_YIELDED;
}

static slot_id choose_victim(struct shard *shard, uint64_t hash, enum cache_arrival arrival)
{
	slot_id victim = oldest_unpinned(shard, LIST_SPARE);
	uint64_t victim_hash;

	if (victim || is_spare(arrival))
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

/* A spare block is in a guest or on a peer, or has never been read. */
static void note_eviction(struct shard *shard, slot_id id)
{
	const struct slot *slot = arena_slot(shard->arena, id);

	if (slot->list == LIST_MAIN && !(slot->flags & SLOT_STREAMED))
		feed_lend(shard->feed, digest_key(&slot->digest), arena_bytes(shard->arena, id));
	counter_add(COUNTER_CACHE_EVICTED, 1);
}

static void evict(struct shard *shard, slot_id id)
{
	note_eviction(shard, id);
	shard_remove(shard, id);
}

static slot_id make_room(struct placement *placement, struct shard *shard,
			 const struct candidate *candidate)
{
	enum cache_arrival arrival = candidate->arrival;
	slot_id id = placement->by_recency ? least_valuable(shard)
					   : choose_victim(shard, candidate->hash, arrival);

	placement->has_filled = true;
	if (id) {
		note_eviction(shard, id);
		shard_detach(shard, id);
	} else if (arrival == ARRIVAL_RESCUED ||
		   (arrival == ARRIVAL_READ && !candidate->user.streaming)) {
		feed_lend(shard->feed, digest_key(candidate->digest), candidate->bytes);
	}
	return id;
}

slot_id placement_admit(struct placement *placement, struct shard *shard,
			const struct candidate *candidate)
{
	slot_id id = arena_alloc(shard->arena, BLOCK_BYTES, shard->home)
			     ?: make_room(placement, shard, candidate);
	enum cache_arrival arrival = candidate->arrival;
	struct slot *slot;

	if (!id)
		return 0;
	slot = arena_slot(shard->arena, id);
	slot->digest = *candidate->digest;
	slot->sharers = 0;
	slot->owner = candidate->user.owner;
	slot->flags = (arrival == ARRIVAL_RESCUED ? SLOT_RESCUED : 0) |
		      (arrival == ARRIVAL_YIELDED ? SLOT_YIELDED : 0) |
		      (candidate->user.streaming ? SLOT_STREAMED : 0);
	memcpy(arena_bytes(shard->arena, id), candidate->bytes, BLOCK_BYTES);
	shard_insert(shard, id, candidate->hash,
		     is_spare(arrival) && !placement->by_recency ? LIST_SPARE : LIST_MAIN);
	return id;
}

void placement_evacuate(struct shard *shard, slot_id id)
{
	const struct slot *slot = arena_slot(shard->arena, id);
	slot_id room;

	while (!(room = arena_alloc(shard->arena, slot->length, shard->home))) {
		slot_id victim = slot->list == LIST_SPARE ? id : least_valuable(shard) ?: id;

		evict(shard, victim);
		if (victim == id)
			return;
	}
	shard_move(shard, id, room);
}
