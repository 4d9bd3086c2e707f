/* One shard of the cache: a hash table and recency lists over arena slots. Hold its lock. */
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
	uint8_t home; /* of its slots: its number, plus 1 */

	slot_id *buckets;
	size_t bucket_count, max_blocks;
	struct {
		slot_id oldest, newest;
	} lists[LIST_COUNT];
	struct sketch sketch;
	uint64_t blocks;
	uint64_t shared_uses; /* over all blocks, the images beyond the first that used each */
	uint64_t compressed_blocks, hot_blocks, slot_bytes;

	/* Of LIST_MAIN. */
	uint64_t main_bytes, untried;
	slot_id first_untried; /* none before this one is untried; 0 if none is */
};

static inline bool is_compressed(const struct slot *slot)
{
	return slot->length < BLOCK_BYTES;
}

/* The table and the sketch grow with the content, up to the size for `blocks`. */
void shard_resize(struct shard *shard, size_t blocks);

/* The same, and grows them now. */
void shard_reserve(struct shard *shard, size_t blocks);
uint64_t shard_bucket_bytes(const struct shard *shard);
uint64_t shard_sketch_bytes(const struct shard *shard);

slot_id shard_find(const struct shard *shard, const struct digest *digest, uint64_t hash);
slot_id shard_find_key(const struct shard *shard, block_key key, uint64_t hash);

/* Starts loading what a hit will touch. Each depth follows the pointers of the one before. */
#define SHARD_PREFETCH_DEPTH 3
void shard_prefetch(const struct shard *shard, uint64_t hash, int depth);

/* Adds a slot whose digest is set, as the newest of a list. */
void shard_insert(struct shard *shard, slot_id id, uint64_t hash, enum slot_list list);

/* Makes a slot the newest of a list. */
void shard_touch(struct shard *shard, slot_id id, enum slot_list list);

/* Changes what a slot in the table is counted as. */
void shard_recharge(struct shard *shard, slot_id id, owner_id owner);
void shard_set_tried(struct shard *shard, slot_id id, bool hot);

/* Takes a slot out of the table, and leaves it allocated. */
void shard_detach(struct shard *shard, slot_id id);

/* Moves a block to a newly allocated slot, as `bytes`, and frees the old one as below. */
void shard_move(struct shard *shard, slot_id from, slot_id to, const void *bytes);

/* Takes a slot out and frees it, at once or at its last unpin. */
void shard_remove(struct shard *shard, slot_id id);

/* Returns false if the slot has as many pins as it can count. */
bool shard_pin(struct shard *shard, slot_id id);
void shard_unpin(struct shard *shard, slot_id id);
