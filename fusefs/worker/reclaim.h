/*
 * The reclaimer: a thread that shrinks the cache while the host or a cgroup is short of memory, and
 * lets it grow back afterwards.
 */
#pragma once

#include "image/image.h"

struct reclaimer;

/* Starts the thread. The cache, guests and images must stay open until reclaim_stop(). */
int reclaim_start(struct cache *cache, struct guest_set *guests, struct image_set *images,
		  struct reclaimer **result);
void reclaim_stop(struct reclaimer *reclaimer);
