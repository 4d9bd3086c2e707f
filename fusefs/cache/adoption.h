/*
 * Adoption: taking over the blocks in the memory that earlier workers have left behind.
 *
 * A worker that crashed may have damaged anything in that memory, so none of it is trusted, and
 * none of it becomes part of the new cache. A thread reads the old arena an extent at a time,
 * checks each block against its digest, inserts a copy in the new cache, and frees the extent. The
 * two together thus stay within cache_size. An upgrade goes the same way, so there is no mark that
 * says "checked", which a second upgrade or a stray write could set by mistake.
 *
 * That takes about a second for each GiB, and the worker serves meanwhile. A read that misses the
 * new cache looks the block up through the old hash tables, and checks it in the same way.
 */
#pragma once

#include "cache/cache.h"

/* The descriptors of one cache's memory. The tables' is -1 if its worker did not leave them. */
struct cache_memory {
	int fds[CACHE_FILES];
};

/* The cache still owns the descriptors. */
struct cache_memory cache_memory(const struct cache *cache);

/*
 * Starts to adopt the blocks in `old`, and takes over its descriptors. It may be called once. The
 * adoption thread calls `done` when all of the old memory has been freed.
 */
int cache_adopt(struct cache *cache, const struct cache_memory *old, size_t count,
		void (*done)(void *context), void *context);

/* Returns when `done` will no longer be called. What has not been adopted stays as it is. */
void cache_stop_adopting(struct cache *cache);

/* For a block that a lookup has just missed: sets `found` if it is being adopted. */
void cache_find_unadopted(struct cache *cache, struct wanted_block *wanted);

/*
 * The kernel takes some 60 ms for each GiB to clear an exiting process's page tables. This does
 * most of that beforehand, while the cache still serves.
 */
void cache_prepare_to_leave(struct cache *cache);

/* Like cache_destroy(), but leaves the memory, adopted or not, to whoever has its descriptors. */
void cache_leave(struct cache *cache);
