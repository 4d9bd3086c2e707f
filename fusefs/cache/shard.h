/*
 * One shard of the cache: a chained hash table, two LRU lists and a frequency sketch over arena
 * slots. The caller of every function holds the shard's lock, except while the cache is being
 * created and no other thread can reach it.
 */
#pragma once

#include "cache/arena.h"
#include "cache/feed.h"
#include "cache/quotas.h"
#include "cache/sketch.h"
#include "cache/tables.h"

struct shard {
	_Alignas(64) pthread_mutex_t lock;
	struct arena *arena; /* constant, like the next five */
	struct tables *tables;
	struct feed *feed;
	struct quotas *quotas;
	uint64_t seed;
	uint8_t home; /* the shard's number plus 1, which its slots carry */

	slot_id *buckets;
	size_t bucket_count, max_blocks;
	struct {
		slot_id oldest, newest;
	} lists[LIST_COUNT];
	struct sketch sketch;
	uint64_t blocks;
	uint64_t shared_uses; /* over all blocks, the images beyond the first that used each */
	uint64_t compressed_blocks, hot_blocks, slot_bytes;

	/* These describe LIST_MAIN only. An untried block is one without SLOT_TRIED. */
	uint64_t main_bytes, untried;
	slot_id first_untried; /* where the search for blocks to compress resumes, or 0 */
};

static inline bool is_compressed(const struct slot *slot)
{
	return slot->length < BLOCK_BYTES;
}

/* Sets how many blocks the table and the sketch may grow to. They grow with the content. */
void shard_resize(struct shard *shard, size_t blocks);
uint64_t shard_bucket_bytes(const struct shard *shard);
uint64_t shard_sketch_bytes(const struct shard *shard);

slot_id shard_find(const struct shard *shard, const struct digest *digest, uint64_t hash);
slot_id shard_find_key(const struct shard *shard, block_key key, uint64_t hash);

/* Prefetches what a hit will touch. Each depth follows the pointers that the one before loaded. */
#define SHARD_PREFETCH_DEPTH 3
void shard_prefetch(const struct shard *shard, uint64_t hash, int depth);

/* Adds a slot whose digest is set, as the newest of a list. */
void shard_insert(struct shard *shard, slot_id id, uint64_t hash, enum slot_list list);

/* Makes a slot the newest of a list. */
void shard_touch(struct shard *shard, slot_id id, enum slot_list list);

/* These change a cached block's owner or its compression flags, and keep the totals right. */
void shard_recharge(struct shard *shard, slot_id id, owner_id owner);
void shard_set_tried(struct shard *shard, slot_id id, bool hot);

/* Takes a slot out of the table, and leaves it allocated. */
void shard_detach(struct shard *shard, slot_id id);

/*
 * Moves a block to the newly allocated slot `to`, and keeps its position in the table and its list.
 * `bytes` is its new content, which may be the compressed form. The old slot is freed at once or at
 * its last unpin, so readers that have pinned it are not disturbed.
 */
void shard_move(struct shard *shard, slot_id from, slot_id to, const void *bytes);

/* Takes a slot out and frees it, at once or at its last unpin. */
void shard_remove(struct shard *shard, slot_id id);

/* A pinned slot is neither freed nor overwritten. Pinning fails if the count is at its maximum. */
bool shard_pin(struct shard *shard, slot_id id);
void shard_unpin(struct shard *shard, slot_id id);
