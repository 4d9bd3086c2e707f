/* The state of one read, which read.c fills in and read_learning.c learns from. */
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
	/* This request leads the block's pending fetch, and has yet to end it. */
	bool fetching;
	bool counted;	   /* the cache has already counted this read of it */
	bool shared;	   /* another guest has read it, so the cache should keep it */
	bool should_learn; /* the index should learn its content */
	struct pending_fetch fetch;
};

/* This is large, so it is not zeroed: each read initialises only the part that it uses. */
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

	/* Room for every block. It is not allocated if all are zeros or uncompressed hits. */
	struct buffer buffer;
	struct reservation reservation;
	struct late_reads *late_reads; /* of the disk tier */
	struct content contents[MAP_MAX_BLOCKS];
	struct provenance provenances[MAP_MAX_BLOCKS];
	struct cache_pin pins[MAP_MAX_BLOCKS]; /* `bytes` is NULL for a block that is not pinned */
	struct block blocks[MAP_MAX_BLOCKS];
};

/* Offers a block to the cache, unless the reader's own copy is the only one needed. */
void read_offer(const struct read *read, size_t i, enum cache_arrival arrival);

/*
 * Hashes the unchecked blocks, and offers them to the cache. Returns -EAGAIN if one does not match
 * the digest that the index or a peer gave for it.
 */
int read_check(struct read *read, bool in_backlog);

/* Ends the fetches that this read leads. Their followers get only blocks that were checked. */
void read_end_fetches(struct read *read);

/*
 * Runs after the reply. Hashes the unchecked blocks and offers them to the cache, ends this read's
 * fetches, and updates the miss-ratio curves and the index. It only collects blocks for the page
 * tracker: request_end() enters them when the request's handler returns.
 */
void read_learn(struct read *read);
