/*
 * TinyLFU-style admission and eviction, for policy=rescue (the default) and policy=frequency.
 *
 * Guests cache what they have just read, so a host cache that went by recency alone would mostly
 * duplicate their page caches. This one goes by frequency. Reads are counted in a sketch
 * (sketch.h), whether the block is cached or not, and each shard has two LRU lists. The spare list
 * has blocks that are kept only because there is room: those written and never read, and those that
 * a guest or a peer holds. The main list has the rest.
 *
 * While there is room, every block is admitted. Once the cache is full:
 *
 * - A candidate replaces the oldest spare block, if there is one.
 * - Otherwise the victim is the oldest block of the main list that the quotas allow to be taken.
 *   The candidate replaces it only if its read count is at least two higher.
 * - A process that is below its target skips that comparison, for a block that it has read twice,
 *   if the victim's owner is above its own target or has no floor. See quotas.h.
 *
 * So a scan cannot flush the cache, and a loop that is larger than the cache keeps a stable part
 * cached, where LRU would get no hits. The price is slower adaptation: after the load changes, new
 * blocks miss a few times before they get in.
 *
 * Blocks that the operator warms skip the comparison too, and so does everything under plain LRU.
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

/* A block that several processes read is charged to the one that uses the least of its floor. */
static void note_shared_hit(struct shard *shard, slot_id id, struct cache_user reader)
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

	ASSERT_LOCKED(&shard->lock);
	slot->flags &= ~(SLOT_RESCUED | (user.pace == PACE_SCATTERED ? SLOT_STREAMED : 0));
	shard_touch(shard, id, slot->flags & SLOT_YIELDED ? LIST_SPARE : LIST_MAIN);
	if (slot->owner != user.owner)
		note_shared_hit(shard, id, user);
}

void placement_hint(struct shard *shard, slot_id id, enum cache_hint hint)
{
	struct slot *slot = arena_slot(shard->arena, id);
	enum slot_list list;

	ASSERT_LOCKED(&shard->lock);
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

/* The process that needs a victim, or NO_OWNER if the cache itself is shrinking. */
struct seeker {
	owner_id owner;
	bool below_target;
};

/*
 * Returns whether the quotas allow the seeker to evict this block. A process may always evict its
 * own blocks. Anyone may evict those of an owner that has no floor or would still have its target,
 * and `*over_target` is then set. Between floor and target, an owner loses blocks only to a process
 * that is below its own target, or to shrinking.
 */
static bool may_take(const struct shard *shard, const struct slot *slot, struct seeker seeker,
		     bool *over_target)
{
	struct quota_usage quota;

	*over_target = false;
	if (seeker.owner && slot->owner == seeker.owner)
		return true;
	quota = quotas_usage(shard->quotas, slot->owner);
	if (!quota.floor) {
		*over_target = true;
		return true;
	}
	quota.bytes -= MIN(quota.bytes, slot_bytes_for(slot->length));
	*over_target = quota.bytes >= quota.target;
	return *over_target ||
	       (quota.bytes >= quota.floor && (seeker.below_target || !seeker.owner));
}

/*
 * Returns the oldest block of the main list that the seeker may evict, or 0. A seeker below its
 * target prefers one whose owner is over target. Blocks that are passed over become the newest,
 * since protected blocks would otherwise collect at the old end and exhaust every search.
 */
static slot_id oldest_takeable(struct shard *shard, struct seeker seeker, bool *over_target)
{
	slot_id fallback = 0;

	for (int tries = 0; tries < VICTIM_SEARCH; tries++) {
		slot_id id = oldest_unpinned(shard, LIST_MAIN);

		if (!id)
			break;
		if (may_take(shard, arena_slot(shard->arena, id), seeker, over_target)) {
			if (*over_target || !seeker.below_target)
				return id;
			fallback = fallback ?: id;
		}
		shard_touch(shard, id, LIST_MAIN);
	}
	*over_target = false;
	return fallback;
}

static slot_id least_valuable_to(struct shard *shard, owner_id owner)
{
	bool over_target;

	return oldest_unpinned(shard, LIST_SPARE)
		       ?: oldest_takeable(shard, (struct seeker){ owner, false }, &over_target);
}

slot_id placement_least_valuable(struct shard *shard)
{
	ASSERT_LOCKED(&shard->lock);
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

/* A lead of one is not enough, since in a loop the block that was read last always has it. */
static bool beats(const struct shard *shard, unsigned int count, slot_id victim)
{
	return count > reads_of(shard, victim) + 1;
}

static unsigned int count_of(const struct shard *shard, const struct candidate *candidate)
{
	return candidate->user.pace == PACE_BACKUP ? 0
						   : sketch_count(&shard->sketch, candidate->hash);
}

/* Makes the admission decision. Returns the block to replace, or 0 to refuse the candidate. */
static slot_id choose_victim(struct shard *shard, const struct candidate *candidate)
{
	struct seeker seeker = { .owner = candidate->user.owner };
	slot_id victim = oldest_unpinned(shard, LIST_SPARE);
	struct quota_usage quota;
	unsigned int count;
	bool over_target;

	if (victim || is_spare(candidate->arrival))
		return victim;
	count = count_of(shard, candidate);
	if (count < 2)
		return 0;
	quota = quotas_usage(shard->quotas, seeker.owner);
	seeker.below_target = quota.bytes < quota.target && quota.rereads &&
			      candidate->user.pace < PACE_FIRST_PASS;
	victim = oldest_takeable(shard, seeker, &over_target);
	if (!victim || (seeker.below_target && over_target) || beats(shard, count, victim))
		return victim;
	/*
	 * Give the next candidate another victim, so that one popular block cannot shield the rest.
	 */
	shard_touch(shard, victim, LIST_MAIN);
	return 0;
}

/*
 * Counts an eviction, and lends the block to a peer if it is likely to be read again. A spare block
 * is not lent, since a guest or a peer has it or it has never been read.
 */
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
	ASSERT_LOCKED(&shard->lock);
	note_eviction(shard, id);
	shard_remove(shard, id);
}

/*
 * Picks the least read of a few random blocks of one image. The LRU lists are no help here, since
 * their oldest blocks may all belong to other images.
 */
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

/*
 * An image at its limit can only replace its own blocks. Evicts those until the candidate fits
 * under the limit, or returns false if the candidate is not worth that.
 */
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

/*
 * Evicts the victim, and returns a slot for an uncompressed block, or 0. An uncompressed victim's
 * slot is reused as it is. Compressed victims are evicted until a block's worth is free. Their
 * slots are too small, so the allocation may still fail, but the maintenance thread can then
 * compact them into room for later candidates.
 */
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
		ASSERT(!arena_slot(shard->arena, victim)->pins);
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
	ASSERT_LOCKED(&shard->lock);
	if (!get_below_limit(shard, candidate))
		return 0;
	if (arena_room(shard->arena) >= BLOCK_COST + (int64_t)placement->unadopted_bytes) {
		slot_id id = arena_alloc(shard->arena, BLOCK_BYTES, shard->home);

		/*
		 * If there is room but in slots of other sizes, compaction is needed, not eviction.
		 */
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
	slot->reads = sketch_count(&shard->sketch, candidate->hash);
	return id;
}
