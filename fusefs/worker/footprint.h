/*
 * Keeps the process within 32 MiB of cache_size. Threads, buffers and the heap grow with the load,
 * so what they take beyond an allowance is taken from the cache, by the kernel's own count.
 */
#pragma once

#include "cache/cache.h"

struct footprint {
	int status; /* /proc/self/status */
	uint64_t traffic, excess;
	bool trimmed;
};

struct footprint footprint_open(void);

/* Returns how soon to call it again. */
nanoseconds footprint_tend(struct footprint *footprint, struct cache *cache);
