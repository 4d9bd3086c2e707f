/* Passes the cache's memory from each worker to the next, through the fd store. */
#pragma once

#include "image/image.h"

/*
 * Stores the new cache's descriptors, and starts to adopt the blocks of the earlier caches if
 * `adopt` is set and that is safe. `images` must stay open until cache_stop_adopting().
 */
int inheritance_take(struct cache *cache, struct image_set *images, bool adopt);

/*
 * Frees the memory that is not being adopted. That can take a second, so call it once the mount is
 * being served, but before fd_store_end_recovery().
 */
void inheritance_discard_rest(void);
