/* Shrinks the cache while the host or the cgroup is short of memory, and lets it grow back. */
#pragma once

#include "image/image.h"

struct reclaimer;

/* Borrows its arguments until reclaim_stop(). */
int reclaim_start(struct cache *cache, struct guest_set *guests, struct image_set *images,
		  struct reclaimer **result);
void reclaim_stop(struct reclaimer *reclaimer);
