/*
 * The content-addressed cache: digest -> bytes. It does no I/O, so a trace can drive it.
 * Every function may be called from any thread, with any other lock held.
 *
 * A cached block costs 85 bytes beyond its own: 65 in the arena's headers, 4 in the hash table and
 * 16 in the frequency sketch. While the cache fills, the last two are up to a quarter ahead.
 */
#pragma once

#include "cache/arena.h"

struct cache;

/* Who asks for a block or brings one. */
struct cache_user {
	owner_id owner;
	unsigned int image; /* any number that tells images apart, for the savings' count */
};

/* Keeps a block's bytes in place and unchanged until cache_unpin(). */
struct cache_pin {
	const void *bytes;
	slot_id slot;
	uint32_t shard;
};

enum cache_arrival {
	ARRIVAL_READ,
	ARRIVAL_WRITTEN, /* kept only while there is room, until it is read */
};

struct cache_usage {
	uint64_t size;	      /* the limit */
	uint64_t bytes;	      /* blocks, headers, tables and sketches */
	uint64_t blocks;      /* distinct blocks held */
	uint64_t saved_bytes; /* what a cache for each image would need on top, at least */
};

/* `largest_size` bounds later resizing. */
int cache_create(uint64_t size, uint64_t largest_size, struct cache **result);
void cache_destroy(struct cache *cache);

/* Counts one read of the block, and pins it if it is here. */
bool cache_read(struct cache *cache, const struct digest *digest, struct cache_user user,
		struct cache_pin *pin);

/* The same for a read that has been counted already. */
bool cache_read_again(struct cache *cache, const struct digest *digest, struct cache_user user,
		      struct cache_pin *pin);

/* Counts a read whose digest was known only afterwards. */
void cache_count_read(struct cache *cache, const struct digest *digest);

void cache_unpin(struct cache *cache, const struct cache_pin *pin);

/* Offers a block to the placement rule. The caller has computed `digest` from these very bytes. */
void cache_offer(struct cache *cache, const struct digest *digest, const void *block,
		 struct cache_user user, enum cache_arrival arrival);

void cache_resize(struct cache *cache, uint64_t size);
void cache_drop(struct cache *cache);
struct cache_usage cache_usage(struct cache *cache);
