/*
 * The frequency rule. While there is room, everything is kept. Once the cache is full, a block gets
 * in only if it has been read clearly more often than the one it would displace. Plain recency
 * would keep what was just read, which is what the guests hold already.
 *
 * Shares decide whose block that is, and let a process below its share in more easily.
 */
#include "cache/placement.h"

#include "cache/codec.h"
#include "common/stats/counters.h"

#define BLOCK_COST ((int64_t)(BLOCK_BYTES + sizeof(struct slot)))

enum {
	VICTIM_SEARCH = 64, /* pinned or protected slots to pass over */
	IMAGE_SEARCH = 256, /* buckets to look in for a block of one image */
	IMAGE_CHOICES = 4,
};

/* A block that several read is charged to whichever uses the least of its floor. */
static void share_out(struct shard *shard, slot_id id, struct cache_user reader)
{
	struct slot *slot = arena_slot(shard->arena, id);

	slot->flags |= SLOT_SHARED;
	if (reader.pace < PACE_FIRST_PASS &&
	    quotas_is_lighter(shard->quotas, reader.owner, slot->owner))
		shard_recharge(shard, id, reader.owner);
}

void placement_hit(struct shard *shard, slot_id id, struct cache_user user)
{
	struct slot *slot = arena_slot(shard->arena, id);

	slot->flags &= ~(SLOT_RESCUED | (user.pace == PACE_SCATTERED ? SLOT_STREAMED : 0));
	shard_touch(shard, id, slot->flags & SLOT_YIELDED ? LIST_SPARE : LIST_MAIN);
	if (slot->owner != user.owner)
		share_out(shard, id, user);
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

/* On whose behalf a victim is sought. */
struct seeker {
	owner_id owner;
	bool below_quota;
};

/* Returns whether the block may be taken, and in `owed` whether its owner has too much. */
static bool may_take(const struct shard *shard, const struct slot *slot, struct seeker seeker,
		     bool *owed)
{
	struct quota_usage quota;

	*owed = false;
	if (seeker.owner && slot->owner == seeker.owner)
		return true;
	quota = quotas_usage(shard->quotas, slot->owner);
	if (!quota.floor) {
		*owed = true;
		return true;
	}
	quota.bytes -= MIN(quota.bytes, slot_bytes_for(slot->length));
	*owed = quota.bytes >= quota.target;
	return *owed || (quota.bytes >= quota.floor && (seeker.below_quota || !seeker.owner));
}

/* Blocks that are passed over go to the back, or they would soon be all that a search meets. */
static slot_id oldest_takeable(struct shard *shard, struct seeker seeker, bool *owed)
{
	slot_id fallback = 0;

	for (int tries = 0; tries < VICTIM_SEARCH; tries++) {
		slot_id id = oldest_unpinned(shard, LIST_MAIN);

		if (!id)
			break;
		if (may_take(shard, arena_slot(shard->arena, id), seeker, owed)) {
			if (*owed || !seeker.below_quota)
				return id;
			fallback = fallback ?: id;
		}
		shard_touch(shard, id, LIST_MAIN);
	}
	*owed = false;
	return fallback;
}

static slot_id least_valuable_to(struct shard *shard, owner_id owner)
{
	bool owed;

	return oldest_unpinned(shard, LIST_SPARE)
		       ?: oldest_takeable(shard, (struct seeker){ owner, false }, &owed);
}

slot_id placement_least_valuable(struct shard *shard)
{
	return least_valuable_to(shard, NO_OWNER) ?: oldest_unpinned(shard, LIST_MAIN);
}

static bool is_spare(enum cache_arrival arrival)
{
	return arrival == ARRIVAL_SPARE || arrival == ARRIVAL_YIELDED;
}

static unsigned int reads_of(const struct shard *shard, slot_id id)
{
	return sketch_count(&shard->sketch,
			    digest_hash(&arena_slot(shard->arena, id)->digest, shard->seed));
}

/* A lead of one is no lead: in a loop, whichever block was read last has it. */
static bool beats(const struct shard *shard, unsigned int count, slot_id victim)
{
	return count > reads_of(shard, victim) + 1;
}

static unsigned int count_of(const struct shard *shard, const struct candidate *candidate)
{
	return candidate->user.pace == PACE_BACKUP ? 0
						   : sketch_count(&shard->sketch, candidate->hash);
}

static slot_id choose_victim(struct shard *shard, const struct candidate *candidate)
{
	struct seeker seeker = { .owner = candidate->user.owner };
	slot_id victim = oldest_unpinned(shard, LIST_SPARE);
	struct quota_usage quota;
	unsigned int count;
	bool owed;

	if (victim || is_spare(candidate->arrival))
		return victim;
	count = count_of(shard, candidate);
	if (count < 2)
		return 0;
	quota = quotas_usage(shard->quotas, seeker.owner);
	seeker.below_quota = quota.bytes < quota.target && quota.rereads &&
			     candidate->user.pace < PACE_FIRST_PASS;
	victim = oldest_takeable(shard, seeker, &owed);
	if (!victim || (seeker.below_quota && owed) || beats(shard, count, victim))
		return victim;
	/* The next newcomer meets another block, so one popular block does not shield the rest. */
	shard_touch(shard, victim, LIST_MAIN);
	return 0;
}

/* A spare block is in a guest or on a peer, or has never been read. */
static void note_eviction(struct shard *shard, slot_id id)
{
	const struct slot *slot = arena_slot(shard->arena, id);
	uint8_t room[BLOCK_BYTES];
	const void *bytes;

	if (slot->list == LIST_MAIN && !(slot->flags & SLOT_STREAMED) &&
	    feed_is_lending(shard->feed) &&
	    (bytes = block_decompress(arena_bytes(shard->arena, id), slot->length, room)))
		feed_lend(shard->feed, digest_key(&slot->digest), bytes);
	counter_add(COUNTER_CACHE_EVICTED, 1);
}

void placement_evict(struct shard *shard, slot_id id)
{
	note_eviction(shard, id);
	shard_remove(shard, id);
}

/* The least read of a few at random, since the oldest blocks may all be those of other images. */
static slot_id find_of_image(const struct shard *shard, uint16_t image)
{
	uint64_t start = key_hash(shard->sketch.additions + shard->blocks, shard->seed) >> 8;
	unsigned int found = 0, least = UINT_MAX;
	slot_id best = 0;

	for (size_t i = 0; i < MIN(IMAGE_SEARCH, shard->bucket_count) && found < IMAGE_CHOICES;
	     i++) {
		for (slot_id id = shard->buckets[(start + i) % shard->bucket_count]; id;
		     id = arena_slot(shard->arena, id)->chain) {
			unsigned int reads;

			if (arena_slot(shard->arena, id)->image != image)
				continue;
			found++;
			reads = reads_of(shard, id);
			if (reads < least) {
				least = reads;
				best = id;
			}
		}
	}
	return best;
}

/* An image at its limit can only trade its own blocks. */
static bool get_below_limit(struct shard *shard, const struct candidate *candidate)
{
	struct cache_user user = candidate->user;
	bool won = candidate->arrival == ARRIVAL_WARMED;

	while (user.limit &&
	       quotas_image_bytes(shard->quotas, user.image) + BLOCK_BYTES > user.limit) {
		unsigned int count = count_of(shard, candidate);
		slot_id victim = won || count > 1 ? find_of_image(shard, user.image) : 0;

		won = victim && (won || beats(shard, count, victim) ||
				 arena_slot(shard->arena, victim)->list == LIST_SPARE);
		if (!won)
			return false;
		placement_evict(shard, victim);
	}
	return true;
}

/* Compressed victims leave no slot for a whole block, but they let the keeper make one. */
static slot_id displace(struct shard *shard, slot_id victim, const struct candidate *candidate)
{
	int64_t freed = 0;

	while (victim && is_compressed(arena_slot(shard->arena, victim))) {
		freed += (int64_t)(slot_bytes_for(arena_slot(shard->arena, victim)->length) +
				   sizeof(struct slot));
		placement_evict(shard, victim);
		if (freed >= BLOCK_COST || arena_room(shard->arena) >= BLOCK_COST)
			return arena_alloc(shard->arena, BLOCK_BYTES, shard->home);
		victim = is_spare(candidate->arrival)
				 ? oldest_unpinned(shard, LIST_SPARE)
				 : least_valuable_to(shard, candidate->user.owner);
	}
	if (victim) {
		note_eviction(shard, victim);
		shard_detach(shard, victim);
	}
	return victim;
}

static slot_id make_room(struct placement *placement, struct shard *shard,
			 const struct candidate *candidate)
{
	enum cache_arrival arrival = candidate->arrival;
	slot_id victim = placement->by_recency || arrival == ARRIVAL_WARMED
				 ? least_valuable_to(shard, candidate->user.owner)
				 : choose_victim(shard, candidate);

	placement->has_filled = true;
	if (!victim && (arrival == ARRIVAL_RESCUED ||
			(arrival == ARRIVAL_READ && candidate->user.pace == PACE_SCATTERED)))
		feed_lend(shard->feed, digest_key(candidate->digest), candidate->bytes);
	return displace(shard, victim, candidate);
}

static slot_id find_slot(struct placement *placement, struct shard *shard,
			 const struct candidate *candidate)
{
	if (!get_below_limit(shard, candidate))
		return 0;
	if (arena_room(shard->arena) >= BLOCK_COST) {
		slot_id id = arena_alloc(shard->arena, BLOCK_BYTES, shard->home);

		/* Evicting would not help while the room is there and in the wrong sizes. */
		if (id || arena_is_tight(shard->arena))
			return id;
	}
	return make_room(placement, shard, candidate);
}

slot_id placement_admit(struct placement *placement, struct shard *shard,
			const struct candidate *candidate)
{
	slot_id id = find_slot(placement, shard, candidate);
	enum cache_arrival arrival = candidate->arrival;
	struct slot *slot;

	if (!id)
		return 0;
	slot = arena_slot(shard->arena, id);
	slot->digest = *candidate->digest;
	slot->sharers = 0;
	slot->owner = candidate->user.owner;
	slot->image = candidate->user.image;
	slot->flags = (arrival == ARRIVAL_RESCUED ? SLOT_RESCUED : 0) |
		      (arrival == ARRIVAL_YIELDED ? SLOT_YIELDED : 0) |
		      (candidate->user.pace == PACE_SCATTERED ? 0 : SLOT_STREAMED);
	memcpy(arena_bytes(shard->arena, id), candidate->bytes, BLOCK_BYTES);
	shard_insert(shard, id, candidate->hash,
		     is_spare(arrival) && !placement->by_recency ? LIST_SPARE : LIST_MAIN);
	if (arrival == ARRIVAL_WARMED)
		sketch_raise(&shard->sketch, candidate->hash, 2);
	return id;
}
