/*
 * The holders table says which guests may be tracking a block, so that a miss need not be looked up
 * in every guest's page tracker.
 *
 * It is a hash table of 32-bit entries, each with a guest's number and 22 bits of the key's hash.
 * It may therefore name a guest that lacks the block, which that guest's tracker then shows, but it
 * omits none that has it. An entry costs 5 to 8 bytes, which are charged to the cache. Every
 * function may be called from any thread.
 */
#pragma once

#include "cache/cache.h"

/* Guests are numbered from 1 to this. */
#define MAX_HOLDER 1023

#define HOLDER_SHARDS 64

/* A bitmap of guests' numbers. */
struct holder_set {
	uint64_t words[(MAX_HOLDER + 1) / 64];
};

/* An empty table is all zeros, except for `cache` and `seed`, and has no memory to free. */
struct holders {
	struct cache *cache;
	uint64_t seed;
	struct holder_shard {
		_Alignas(64) pthread_mutex_t lock;
		uint32_t *entries;
		uint32_t capacity;
		_Atomic uint32_t count;
	} shards[HOLDER_SHARDS];
};

/* Returns false if memory is refused. */
bool holders_add(struct holders *holders, block_key key, unsigned int number);
/* The pair must have been added. */
void holders_remove(struct holders *holders, block_key key, unsigned int number);

/* Adds to `found` the numbers of the guests that may have this key. */
void holders_find(struct holders *holders, block_key key, struct holder_set *found);
