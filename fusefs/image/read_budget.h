/*
 * Bounds the buffers of large reads in flight. Once the mount's share is used up, an image may have
 * only one request's worth, and its further misses wait for its own. So no image waits for another.
 */
#pragma once

#include "engine/task.h"

/* One for each image. All zeros is an unused one. */
struct read_budget {
	size_t bytes;
	struct wait_queue waiters;
};

struct reservation {
	struct read_budget *budget;
	size_t bytes;
};

struct reservation read_budget_reserve(struct read_budget *budget, size_t bytes);
void read_budget_release(struct reservation *reservation);
