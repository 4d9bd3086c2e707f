/* The cache's request path: looking blocks up, pinning them, and offering new ones. */
#include "cache/codec.h"
#include "cache/internal.h"
#include "common/stats/counters.h"

bool pin_slot(struct cache *cache, struct shard *shard, slot_id id, struct cache_pin *pin)
{
	ASSERT_LOCKED(&shard->lock);
	if (!shard_pin(shard, id))
		return false;
	*pin = (struct cache_pin){ arena_bytes(cache->arena, id),
				   arena_slot(cache->arena, id)->length, id,
				   shard - cache->shards };
	return true;
}

const void *cache_open_pin(const struct cache_pin *pin, void *room)
{
	return block_decompress(pin->bytes, pin->length, room);
}

/*
 * Notes that the user's image has this block. Returns true if so far only other images had it,
 * which is a saving by deduplication. Images share 64 bits, so the savings are a lower bound.
 */
static bool add_sharer(struct shard *shard, struct slot *slot, struct cache_user user)
{
	uint64_t bit = (uint64_t)1 << user.image % 64;
	bool joins = slot->sharers && !(slot->sharers & bit);

	slot->sharers |= bit;
	shard->shared_uses += joins;
	return joins;
}

/* A backup's reads are not counted, since they would age everyone else's counts away. */
static void count_read(struct shard *shard, uint64_t hash, struct cache_user user)
{
	if (user.pace != PACE_BACKUP)
		sketch_add(&shard->sketch, hash);
}

static bool pin_for_user(struct cache *cache, struct shard *shard, const struct digest *digest,
			 uint64_t hash, struct cache_user user, struct cache_pin *pin)
{
	slot_id id = shard_find(shard, digest, hash);

	if (!id || !pin_slot(cache, shard, id, pin))
		return false;
	__builtin_prefetch(pin->bytes);
	if (add_sharer(shard, arena_slot(cache->arena, id), user))
		counter_add(COUNTER_DEDUP_READ_BYTES, BLOCK_BYTES);
	return true;
}

static bool find_and_pin(struct cache *cache, const struct digest *digest, struct cache_user user,
			 struct cache_pin *pin, bool count)
{
	uint64_t hash = digest_hash(digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	WITH_LOCK(&shard->lock);

	if (count)
		count_read(shard, hash, user);
	if (!pin_for_user(cache, shard, digest, hash, user, pin))
		return false;
	placement_hit(shard, pin->slot, user);
	return true;
}

bool cache_read(struct cache *cache, const struct digest *digest, struct cache_user user,
		struct cache_pin *pin)
{
	return find_and_pin(cache, digest, user, pin, true);
}

/*
 * Each pass follows the pointers that the previous pass prefetched. A hash of 0 is skipped, and so
 * is a busy shard, since a prefetch is not worth waiting for.
 */
static void prefetch_hashes(struct cache *cache, const uint64_t *hashes, size_t count)
{
	for (int depth = 0; depth < SHARD_PREFETCH_DEPTH; depth++) {
		for (size_t i = 0; i < count; i++) {
			struct shard *shard = shard_of(cache, hashes[i]);

			if (hashes[i] && !pthread_mutex_trylock(&shard->lock)) {
				shard_prefetch(shard, hashes[i], depth);
				pthread_mutex_unlock(&shard->lock);
			}
		}
	}
}

void cache_begin_reads(struct cache *cache, const struct content *contents, size_t count,
		       struct cache_user user, struct cache_pin *pins)
{
	uint64_t hashes[PREFETCH_BLOCKS];

	for (size_t first = 0; first < count; first += PREFETCH_BLOCKS) {
		size_t step = MIN(PREFETCH_BLOCKS, count - first);

		for (size_t i = 0; i < step; i++)
			hashes[i] = contents[first + i].kind == CONTENT_DATA
					    ? digest_hash(&contents[first + i].digest, cache->seed)
					    : 0;
		if (step > 2)
			prefetch_hashes(cache, hashes, step);
		for (size_t i = 0; i < step; i++) {
			struct shard *shard = shard_of(cache, hashes[i]);

			pins[first + i].bytes = NULL;
			if (contents[first + i].kind != CONTENT_DATA)
				continue;
			WITH_LOCK(&shard->lock);

			sketch_prefetch(&shard->sketch, hashes[i]);
			if (!pin_for_user(cache, shard, &contents[first + i].digest, hashes[i],
					  user, &pins[first + i]))
				count_read(shard, hashes[i], user);
		}
	}
}

void cache_end_read(struct cache *cache, const struct cache_pin *pin, struct cache_user user)
{
	struct slot *slot = arena_slot(cache->arena, pin->slot);
	struct shard *shard = &cache->shards[pin->shard];
	WITH_LOCK(&shard->lock);

	if (user.pace != PACE_BACKUP)
		slot->reads = sketch_add(&shard->sketch, digest_hash(&slot->digest, cache->seed));
	/* It may have been evicted or moved since it was pinned. */
	if (slot->list != LIST_NONE)
		placement_hit(shard, pin->slot, user);
	shard_unpin(shard, pin->slot);
}

void cache_prefetch_digests(struct cache *cache, const struct digest *digests, size_t count)
{
	uint64_t hashes[PREFETCH_BLOCKS];

	ASSERT(count <= PREFETCH_BLOCKS);
	for (size_t i = 0; i < count; i++)
		hashes[i] = digest_hash(&digests[i], cache->seed);
	prefetch_hashes(cache, hashes, count);
}

void cache_prefetch_keys(struct cache *cache, const block_key *keys, size_t count)
{
	uint64_t hashes[PREFETCH_BLOCKS];

	ASSERT(count <= PREFETCH_BLOCKS);
	for (size_t i = 0; i < count; i++)
		hashes[i] = key_hash(keys[i], cache->seed);
	prefetch_hashes(cache, hashes, count);
}

bool cache_read_again(struct cache *cache, const struct digest *digest, struct cache_user user,
		      struct cache_pin *pin)
{
	return find_and_pin(cache, digest, user, pin, false);
}

bool cache_copy(struct cache *cache, const struct digest *digest, void *block)
{
	uint64_t hash = digest_hash(digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	struct cache_pin pin;
	const void *bytes;
	slot_id id;
	bool pinned;

	pthread_mutex_lock(&shard->lock);
	id = shard_find(shard, digest, hash);
	pinned = id && pin_slot(cache, shard, id, &pin);
	pthread_mutex_unlock(&shard->lock);
	if (!pinned)
		return false;
	bytes = cache_open_pin(&pin, block);
	if (bytes && bytes != block)
		memcpy(block, bytes, BLOCK_BYTES);
	cache_unpin(cache, &pin);
	return bytes;
}

void cache_count_read(struct cache *cache, const struct digest *digest, struct cache_user user)
{
	uint64_t hash = digest_hash(digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	WITH_LOCK(&shard->lock);

	count_read(shard, hash, user);
}

bool cache_hand_back(struct cache *cache, const struct cache_pin *pin, owner_id reader)
{
	const struct slot *slot = arena_slot(cache->arena, pin->slot);
	WITH_LOCK(&cache->shards[pin->shard].lock);

	if (slot->owner == reader && !(slot->flags & SLOT_SHARED) && slot->list != LIST_NONE)
		shard_detach(&cache->shards[pin->shard], pin->slot);
	return slot->list == LIST_NONE;
}

void cache_unpin(struct cache *cache, const struct cache_pin *pin)
{
	WITH_LOCK(&cache->shards[pin->shard].lock);

	shard_unpin(&cache->shards[pin->shard], pin->slot);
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
		if (arrival == ARRIVAL_READ || arrival == ARRIVAL_WARMED)
			placement_hit(shard, id, user);
		else if (arrival == ARRIVAL_RESCUED)
			placement_hint(shard, id, HINT_RESCUED);
	} else {
		id = placement_admit(&cache->placement, shard,
				     &(struct candidate){ digest, hash, block, user, arrival });
		counter_add(id ? COUNTER_CACHE_ADMITTED : COUNTER_CACHE_REFUSED, 1);
		if (shard_wants_compression(cache, shard) || arena_is_tight(cache->arena) ||
		    arena_wants_preparing(cache->arena))
			maintenance_wake(cache);
		if (!id)
			return;
	}
	if (arrival != ARRIVAL_RESCUED)
		add_sharer(shard, arena_slot(cache->arena, id), user);
}

bool cache_hint(struct cache *cache, block_key key, enum cache_hint hint)
{
	uint64_t hash = key_hash(key, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	slot_id id;
	WITH_LOCK(&shard->lock);

	id = shard_find_key(shard, key, hash);
	if (id)
		placement_hint(shard, id, hint);
	return id;
}

void cache_use_recency(struct cache *cache, bool use)
{
	cache->placement.by_recency = use;
}

struct quotas *cache_quotas(struct cache *cache)
{
	return cache->quotas;
}
