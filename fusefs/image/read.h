/* One read in progress, as read.c finds its blocks and read_learning.c learns from them. */
#pragma once

#include "common/base/buffer.h"
#include "image/internal.h"
#include "image/pending_fetch.h"

enum block_state {
	BLOCK_WANTED,
	BLOCK_AWAITED,	 /* another request is fetching it */
	BLOCK_UNCHECKED, /* it has come from storage, and has not been hashed */
	BLOCK_FOUND,
};

struct block {
	enum block_state state;
	enum read_source source;
	const void *bytes;
	bool fetching;
	bool counted; /* the cache has noted the hit on its pin */
	bool shared;  /* another guest wants it too */
	bool should_learn; /* the index should learn its content */
	struct pending_fetch fetch;
};

/* It is large, and cleared only as far as it is used. */
struct read {
	struct image *image;
	const struct backing *backing;
	struct request_context *request_context;
	struct cache_user user;
	struct range_hold hold;
	uint64_t offset, end; /* in bytes, within the file */
	struct block_range range;
	size_t count, missing, compressed, unchecked;
	map_id id;
	bool use_index, may_learn, bypass;
	bool uses_remote_digests;

	struct buffer buffer; /* a place for each block; none while all are pinned whole */
	struct reservation reservation;
	struct content contents[MAP_MAX_BLOCKS];
	struct provenance provenances[MAP_MAX_BLOCKS];
	struct cache_pin pins[MAP_MAX_BLOCKS]; /* without bytes for a block that is not pinned */
	struct block blocks[MAP_MAX_BLOCKS];
};

/* Offers a block to the cache, unless the reader's own copy is the only one needed. */
void read_offer(const struct read *read, size_t i, enum cache_arrival arrival);

/* Hashes the unchecked blocks, and offers them. Returns -EAGAIN if the index was wrong about one.
 */
int read_check(struct read *read, bool in_backlog);

/* Hands the blocks that have been checked to the requests that wait for them. */
void read_end_fetches(struct read *read);

/* All that follows the reply: teaches the index, the cache, the curves and the reader's ledger. */
void read_learn(struct read *read);
