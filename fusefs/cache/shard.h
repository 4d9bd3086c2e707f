/* One shard of the cache: a hash table and recency lists over arena slots. Hold its lock. */
#pragma once

#include "cache/arena.h"
#include "cache/feed.h"
#include "cache/sketch.h"

enum slot_list {
	LIST_NONE,  /* out of the table, and freed by its last unpin */
	LIST_SPARE, /* kept only because there is room; the first to go */
	LIST_MAIN,  /* competes by frequency */
	LIST_COUNT,
};

enum slot_flag {
	SLOT_RESCUED = 1,  /* a guest is about to evict it, so that guest's copy does not count */
	SLOT_STREAMED = 2, /* only a long sequential read has used it, so it is not worth lending */

	/* See sharing.h. */
	SLOT_PROPOSED = 4,
	SLOT_YIELDED = 8,
	SLOT_PROMISED = 16,
};

struct shard {
	_Alignas(64) pthread_mutex_t lock;
	struct arena *arena; /* constant, like the next three */
	struct feed *feed;
	uint64_t seed;
	uint8_t home; /* of its slots */

	slot_id *buckets;
	size_t bucket_count, most_blocks;
	struct {
		slot_id oldest, newest;
	} lists[LIST_COUNT];
	struct sketch sketch;
	uint64_t blocks;
	uint64_t shared_uses; /* over all blocks, the images beyond the first that used each */
};

/* The table and the sketch grow with the content, up to the size for `blocks`. */
void shard_resize(struct shard *shard, size_t blocks);
uint64_t shard_table_bytes(const struct shard *shard);

slot_id shard_find(const struct shard *shard, const struct digest *digest, uint64_t hash);
slot_id shard_find_key(const struct shard *shard, block_key key, uint64_t hash);

/* Adds a slot whose digest is set, as the newest of a list. */
void shard_insert(struct shard *shard, slot_id id, uint64_t hash, enum slot_list list);

/* Makes a slot the newest of a list. */
void shard_touch(struct shard *shard, slot_id id, enum slot_list list);

/* Takes a slot out of the table, and leaves it allocated. */
void shard_detach(struct shard *shard, slot_id id);

/* Moves a block to an allocated slot that is out of the table, and frees the old one as below. */
void shard_move(struct shard *shard, slot_id from, slot_id to);

/* Takes a slot out and frees it, at once or at its last unpin. */
void shard_remove(struct shard *shard, slot_id id);
