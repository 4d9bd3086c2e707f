/* A shard's hash table and LRU lists, and the totals and quota charges that follow its content. */
#include "cache/shard.h"

static struct slot *slot_of(const struct shard *shard, slot_id id)
{
	return arena_slot(shard->arena, id);
}

static slot_id *bucket_of(const struct shard *shard, uint64_t hash)
{
	return &shard->buckets[bucket_number(hash, shard->bucket_count)];
}

static void chain(struct shard *shard, slot_id id, uint64_t hash)
{
	slot_id *bucket = bucket_of(shard, hash);

	slot_of(shard, id)->chain = *bucket;
	*bucket = id;
}

/*
 * Rebuilds the table and the sketch for `blocks`. Only the read counts of cached blocks carry over.
 * That loses little while the cache fills, since every block is then admitted.
 */
static void rebuild(struct shard *shard, size_t blocks)
{
	struct sketch old = shard->sketch;

	shard->bucket_count = blocks + 1;
	shard->buckets = tables_renew(shard->tables, shard->home - 1, shard->bucket_count);
	shard->sketch = (struct sketch){ 0 };
	sketch_reset(&shard->sketch, blocks);
	for (int list = LIST_SPARE; list < LIST_COUNT; list++) {
		for (slot_id id = shard->lists[list].oldest; id; id = slot_of(shard, id)->newer) {
			uint64_t hash = digest_hash(&slot_of(shard, id)->digest, shard->seed);

			chain(shard, id, hash);
			sketch_raise(&shard->sketch, hash, sketch_count(&old, hash));
		}
	}
	sketch_reset(&old, 0);
}

/*
 * Returns the size for the next rebuild: a quarter more than the content, or double while the cache
 * is nearly empty, when memory is cheaper than the pauses of frequent rebuilds.
 */
static size_t room_to_grow(const struct shard *shard)
{
	size_t blocks = MAX(shard->blocks * 5 / 4, MIN(shard->blocks * 2, shard->max_blocks / 8));

	return MIN(shard->max_blocks, roundup(blocks + 1, SKETCH_GRAIN));
}

void shard_resize(struct shard *shard, size_t blocks)
{
	shard->max_blocks = MIN(blocks, tables_max_buckets(shard->tables) - 1);
	if (!shard->buckets || shard->bucket_count > room_to_grow(shard) + 1 ||
	    shard->bucket_count <= MIN(shard->blocks + 1, shard->max_blocks))
		rebuild(shard, room_to_grow(shard));
}

uint64_t shard_bucket_bytes(const struct shard *shard)
{
	return (shard->bucket_count - 1) * sizeof(slot_id);
}

uint64_t shard_sketch_bytes(const struct shard *shard)
{
	return shard->sketch.word_count * sizeof(uint64_t);
}

slot_id shard_find(const struct shard *shard, const struct digest *digest, uint64_t hash)
{
	slot_id id = *bucket_of(shard, hash);

	ASSERT_LOCKED(&shard->lock);
	while (id && !digest_equal(&slot_of(shard, id)->digest, digest))
		id = slot_of(shard, id)->chain;
	return id;
}

void shard_prefetch(const struct shard *shard, uint64_t hash, int depth)
{
	const struct slot *slot;
	slot_id id;

	ASSERT_LOCKED(&shard->lock);
	if (!depth) {
		__builtin_prefetch(bucket_of(shard, hash));
		sketch_prefetch(&shard->sketch, hash);
		return;
	}
	id = *bucket_of(shard, hash);
	if (!id)
		return;
	slot = slot_of(shard, id);
	if (depth == 1) {
		__builtin_prefetch(slot);
		arena_prefetch_extent(shard->arena, id);
		return;
	}
	__builtin_prefetch(slot_of(shard, slot->chain));
	__builtin_prefetch(slot_of(shard, slot->older));
	__builtin_prefetch(slot_of(shard, slot->newer));
	__builtin_prefetch(arena_bytes(shard->arena, id));
}

slot_id shard_find_key(const struct shard *shard, block_key key, uint64_t hash)
{
	slot_id id = *bucket_of(shard, hash);

	ASSERT_LOCKED(&shard->lock);
	while (id && digest_key(&slot_of(shard, id)->digest) != key)
		id = slot_of(shard, id)->chain;
	return id;
}

/* Adds a slot in the table to the totals, or with a `sign` of -1 takes it out. */
static void tally(struct shard *shard, const struct slot *slot, int64_t sign)
{
	int64_t bytes = sign * (int64_t)slot_bytes_for(slot->length);

	shard->slot_bytes += bytes;
	shard->compressed_blocks += sign * is_compressed(slot);
	shard->hot_blocks += sign * !!(slot->flags & SLOT_HOT);
	quotas_charge_image(shard->quotas, slot->image, bytes);
	if (slot->list != LIST_MAIN)
		return;
	shard->main_bytes += bytes;
	shard->untried += sign * !(slot->flags & SLOT_TRIED);
	quotas_charge(shard->quotas, slot->owner, bytes);
}

static void enlist(struct shard *shard, slot_id id, enum slot_list list)
{
	struct slot *slot = slot_of(shard, id);

	slot->list = list;
	slot->newer = 0;
	slot->older = shard->lists[list].newest;
	if (slot->older)
		slot_of(shard, slot->older)->newer = id;
	else
		shard->lists[list].oldest = id;
	shard->lists[list].newest = id;
	if (list == LIST_MAIN && !shard->first_untried && !(slot->flags & SLOT_TRIED))
		shard->first_untried = id;
}

static void unlist(struct shard *shard, slot_id id)
{
	struct slot *slot = slot_of(shard, id);

	if (shard->first_untried == id)
		shard->first_untried = slot->newer;
	if (slot->older)
		slot_of(shard, slot->older)->newer = slot->newer;
	else
		shard->lists[slot->list].oldest = slot->newer;
	if (slot->newer)
		slot_of(shard, slot->newer)->older = slot->older;
	else
		shard->lists[slot->list].newest = slot->older;
	slot->list = LIST_NONE;
}

void shard_insert(struct shard *shard, slot_id id, uint64_t hash, enum slot_list list)
{
	struct slot *slot = slot_of(shard, id);

	slot->epoch = feed_note(shard->feed, digest_key(&slot->digest), 0, true);
	chain(shard, id, hash);
	enlist(shard, id, list);
	tally(shard, slot, 1);
	if (++shard->blocks >= shard->bucket_count && shard->bucket_count <= shard->max_blocks)
		rebuild(shard, room_to_grow(shard));
}

void shard_touch(struct shard *shard, slot_id id, enum slot_list list)
{
	const struct slot *slot = slot_of(shard, id);
	bool changes_list = slot->list != list;

	ASSERT_LOCKED(&shard->lock);
	ASSERT(slot->list != LIST_NONE);
	if (changes_list)
		tally(shard, slot, -1);
	unlist(shard, id);
	enlist(shard, id, list);
	if (changes_list)
		tally(shard, slot, 1);
}

void shard_recharge(struct shard *shard, slot_id id, owner_id owner)
{
	ASSERT_LOCKED(&shard->lock);
	tally(shard, slot_of(shard, id), -1);
	slot_of(shard, id)->owner = owner;
	tally(shard, slot_of(shard, id), 1);
}

void shard_set_tried(struct shard *shard, slot_id id, bool hot)
{
	ASSERT_LOCKED(&shard->lock);
	tally(shard, slot_of(shard, id), -1);
	slot_of(shard, id)->flags |= SLOT_TRIED | (hot ? SLOT_HOT : 0);
	tally(shard, slot_of(shard, id), 1);
}

/* Returns the bucket or chain link that points to a slot, which must be in the table. */
static slot_id *link_to(const struct shard *shard, slot_id id)
{
	slot_id *link = bucket_of(shard, digest_hash(&slot_of(shard, id)->digest, shard->seed));

	while (*link != id)
		link = &slot_of(shard, *link)->chain;
	return link;
}

void shard_move(struct shard *shard, slot_id from, slot_id to, const void *bytes)
{
	struct slot *old = slot_of(shard, from), *new = slot_of(shard, to);
	uint16_t length = new->length;

	ASSERT_LOCKED(&shard->lock);
	ASSERT(old->list != LIST_NONE);
	memcpy(arena_bytes(shard->arena, to), bytes, length);
	memcpy(new, old, offsetof(struct slot, home));
	new->pins = 0;
	new->length = length;
	if (length != old->length) {
		tally(shard, old, -1);
		tally(shard, new, 1);
	}
	if (shard->first_untried == from)
		shard->first_untried = to;
	*link_to(shard, from) = to;
	*(old->older ? &slot_of(shard, old->older)->newer : &shard->lists[old->list].oldest) = to;
	*(old->newer ? &slot_of(shard, old->newer)->older : &shard->lists[old->list].newest) = to;
	old->list = LIST_NONE;
	if (!old->pins)
		arena_free(shard->arena, from);
}

void shard_detach(struct shard *shard, slot_id id)
{
	struct slot *slot = slot_of(shard, id);

	ASSERT_LOCKED(&shard->lock);
	ASSERT(slot->list != LIST_NONE);
	feed_note(shard->feed, digest_key(&slot->digest), slot->epoch, false);
	*link_to(shard, id) = slot->chain;
	tally(shard, slot, -1);
	unlist(shard, id);
	shard->blocks--;
	if (slot->sharers)
		shard->shared_uses -= __builtin_popcountll(slot->sharers) - 1;
}

void shard_remove(struct shard *shard, slot_id id)
{
	shard_detach(shard, id);
	if (!slot_of(shard, id)->pins)
		arena_free(shard->arena, id);
}

bool shard_pin(struct shard *shard, slot_id id)
{
	struct slot *slot = slot_of(shard, id);

	ASSERT_LOCKED(&shard->lock);
	return slot->pins < UINT16_MAX && ++slot->pins;
}

void shard_unpin(struct shard *shard, slot_id id)
{
	struct slot *slot = slot_of(shard, id);

	ASSERT_LOCKED(&shard->lock);
	ASSERT(slot->pins);
	if (!--slot->pins && slot->list == LIST_NONE)
		arena_free(shard->arena, id);
}
