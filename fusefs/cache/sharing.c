/* Publishes, promises and yields cached blocks on behalf of peers; sharing.h has the protocol. */
#include "cache/sharing.h"

#include "cache/internal.h"
#include "cache/memfd.h"
#include "common/stats/counters.h"
#include "common/sys/descriptors.h"

/* The buckets that one step of a walk covers. A bucket holds about one block. */
#define STEP_BUCKETS 192

struct feed *cache_feed(struct cache *cache)
{
	return cache->feed;
}

int cache_open_files(struct cache *cache, int fds[CACHE_FILES])
{
	int error;

	fds[CACHE_ARENA] = memfd_for_reading(arena_fd(cache->arena));
	fds[CACHE_TABLES] = memfd_for_reading(cache->tables.fd);
	error = MIN(MIN(fds[CACHE_ARENA], fds[CACHE_TABLES]), 0);
	if (error)
		descriptors_close(fds, CACHE_FILES);
	return error;
}

/*
 * Visits the blocks of the next few buckets. The cursor has a shard's number in its high half and a
 * hash value in its low half. Unlike a bucket number, that stays valid if the table is rebuilt
 * between steps.
 */
static void walk(struct cache *cache, cache_cursor *cursor,
		 void (*visit)(struct shard *, struct slot *, void *), void *context)
{
	struct shard *shard = &cache->shards[*cursor >> 32];
	WITH_LOCK(&shard->lock);
	uint64_t first = (uint32_t)*cursor * shard->bucket_count >> 32;
	uint64_t end = MIN(first + STEP_BUCKETS, shard->bucket_count);

	for (size_t bucket = first; bucket < end; bucket++)
		for (slot_id id = shard->buckets[bucket]; id;
		     id = arena_slot(cache->arena, id)->chain)
			visit(shard, arena_slot(cache->arena, id), context);
	*cursor = (*cursor >> 32 << 32) + howmany(end << 32, shard->bucket_count);
	*cursor %= (uint64_t)cache->shard_count << 32;
}

static void publish(struct shard *shard, struct slot *slot, void *context)
{
	(void)context;
	slot->epoch = feed_note(shard->feed, digest_key(&slot->digest), slot->epoch, true);
}

void cache_publish(struct cache *cache, cache_cursor *cursor)
{
	walk(cache, cursor, publish, NULL);
}

bool cache_promise(struct cache *cache, const struct digest *digest, struct cache_pin *pin)
{
	uint64_t hash = digest_hash(digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	WITH_LOCK(&shard->lock);
	slot_id id = shard_find(shard, digest, hash);
	struct slot *slot = id ? arena_slot(cache->arena, id) : NULL;

	if (!slot)
		return false;
	if (pin && pin_slot(cache, shard, id, pin))
		sketch_add(&shard->sketch, hash);
	if (!may_be_promised(slot))
		return false;
	slot->flags |= SLOT_PROMISED;
	shard_touch(shard, id, LIST_MAIN);
	return true;
}

struct proposal {
	struct digest *digests;
	size_t count;
};

static void propose(struct shard *shard, struct slot *slot, void *context)
{
	struct proposal *proposal = context;

	(void)shard;
	if (slot->list != LIST_MAIN || slot->flags & SLOT_PROMISED ||
	    proposal->count == CACHE_MAX_PROPOSED)
		return;
	slot->flags |= SLOT_PROPOSED;
	proposal->digests[proposal->count++] = slot->digest;
}

size_t cache_propose(struct cache *cache, cache_cursor *cursor, struct digest *digests)
{
	struct proposal proposal = { .digests = digests };

	walk(cache, cursor, propose, &proposal);
	return proposal.count;
}

void cache_conclude(struct cache *cache, const struct digest *digest, bool kept_elsewhere)
{
	uint64_t hash = digest_hash(digest, cache->seed);
	struct shard *shard = shard_of(cache, hash);
	WITH_LOCK(&shard->lock);
	slot_id id = shard_find(shard, digest, hash);
	struct slot *slot = id ? arena_slot(cache->arena, id) : NULL;

	/*
	 * If the flag is gone, the block was evicted and readmitted, and may have been promised
	 * since.
	 */
	if (!slot || !(slot->flags & SLOT_PROPOSED))
		return;
	slot->flags &= ~SLOT_PROPOSED;
	if (kept_elsewhere) {
		slot->flags |= SLOT_YIELDED;
		shard_touch(shard, id, LIST_SPARE);
		counter_add(COUNTER_PEER_YIELDED, 1);
	}
}
