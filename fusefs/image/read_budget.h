/*
 * Bounds the memory of the buffers of large reads in flight. Once the mount's budget is used up,
 * each image may still have one request's worth, and its further misses wait for its own earlier
 * ones. So an image on stalled storage never blocks another.
 */
#pragma once

#include "engine/task.h"

/* Each image has one. A zeroed struct is ready for use. */
struct read_budget {
	size_t bytes;
	struct wait_queue waiters;
};

struct reservation {
	struct read_budget *budget;
	size_t bytes;
};

/* Waits until the budget has room. A small read gets an empty reservation at once. */
struct reservation read_budget_reserve(struct read_budget *budget, size_t bytes);
/* Accepts an empty reservation, or one that was released already. */
void read_budget_release(struct reservation *reservation);
