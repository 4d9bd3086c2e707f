/*
 * Keeps the process's memory within 32 MiB of cache_size. Thread stacks, buffers and the heap grow
 * with the load. They are measured by the kernel's own count, and whatever they use beyond an
 * allowance is taken out of the cache.
 */
#pragma once

#include "cache/cache.h"

struct footprint {
	int status; /* /proc/self/status */
	/* The sum of the I/O counters, and the bytes beyond the allowance, at the last update. */
	uint64_t traffic, excess;
	/* The heap has been trimmed since the mount went idle. */
	bool trimmed;
};

struct footprint footprint_open(void);

/* Measures the process and adjusts the cache's overhead. Returns how soon to call it again. */
nanoseconds footprint_tend(struct footprint *footprint, struct cache *cache);
