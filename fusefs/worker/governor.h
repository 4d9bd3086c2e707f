/* Shrinks the cache while the host or the cgroup is short of memory, and lets it grow back. */
#pragma once

#include "image/image.h"

struct governor;

/* Borrows its arguments until governor_stop(). */
int governor_start(struct cache *cache, struct guest_set *guests, struct image_set *images,
		   struct governor **result);
void governor_stop(struct governor *governor);
