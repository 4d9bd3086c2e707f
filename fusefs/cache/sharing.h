/*
 * The cache's side of sharing blocks with peers.
 *
 * When two hosts both cache a block, they agree which of them keeps it. One proposes to give it up.
 * If the other promises to keep it, the first yields: its copy becomes the first to be evicted. A
 * copy that is proposed or yielded is never promised, and a promised copy is never proposed. So the
 * two cannot each leave the block to the other.
 *
 * peerd also promises blocks that it reads directly from the cache's memory, and the cache learns
 * of that later. If the cache has yielded the block by then, it did so to a third host, whose own
 * promise was recorded at once.
 */
#pragma once

#include "cache/cache.h"
#include "cache/feed.h"

/*
 * A position in a walk over all blocks. It starts at 0, and is 0 again when the walk is complete.
 */
typedef uint64_t cache_cursor;

/* The most blocks that cache_propose() gives. */
#define CACHE_MAX_PROPOSED 256

struct feed *cache_feed(struct cache *cache);

/* Opens the cache's memory for another process to read. On failure none is open. */
int cache_open_files(struct cache *cache, int fds[CACHE_FILES]);

/* Announces the next few blocks in the feed, and advances the cursor. */
void cache_publish(struct cache *cache, cache_cursor *cursor);

/*
 * Promises a peer to keep a block. Returns false if it is not cached or cannot be promised. With
 * `pin`, a cached block is also pinned and counted as read, whatever the result.
 */
bool cache_promise(struct cache *cache, const struct digest *digest, struct cache_pin *pin);

/*
 * Proposes the next few blocks that could be yielded, and returns how many it put in `digests`.
 * Call cache_conclude() for each, with whether a peer has promised to keep it.
 */
size_t cache_propose(struct cache *cache, cache_cursor *cursor, struct digest *digests);
void cache_conclude(struct cache *cache, const struct digest *digest, bool kept_elsewhere);
