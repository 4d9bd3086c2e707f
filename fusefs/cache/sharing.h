/*
 * The cache as peers see it.
 *
 * Two hosts that both have a block agree which of them keeps it: one promises, and the other yields
 * and evicts it first. A copy that has been yielded, or is being asked about, is never promised;
 * and one that has been promised is never yielded. So they cannot each leave it to the other.
 *
 * peerd also promises blocks that it reads for itself, and the cache hears of that later. If it has
 * yielded the block by then, that was to a third host, whose own promise is recorded at once.
 */
#pragma once

#include "cache/cache.h"
#include "cache/feed.h"

/* A place in a walk over all blocks. It starts at 0, and is 0 again at the end. */
typedef uint64_t cache_cursor;

/* The most blocks that cache_propose() gives. */
#define CACHE_MAX_PROPOSED 256

struct feed *cache_feed(struct cache *cache);

/* Opens the cache's memory for another process to read. On failure none is open. */
int cache_open_files(struct cache *cache, int fds[CACHE_FILES]);

/* Notes some more of the blocks in the feed. */
void cache_publish(struct cache *cache, cache_cursor *cursor);

/* Returns whether the block is here and will be kept. With `pin`, also reads it, if it is here. */
bool cache_promise(struct cache *cache, const struct digest *digest, struct cache_pin *pin);

/* Gives some more of the blocks that could be yielded. Call cache_conclude() for each. */
size_t cache_propose(struct cache *cache, cache_cursor *cursor, struct digest *digests);
void cache_conclude(struct cache *cache, const struct digest *digest, bool kept_elsewhere);
