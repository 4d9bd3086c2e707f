/*
 * Bounds the memory of large requests in flight. If none of them finishes for a while, their
 * storage has stalled: they stop counting, so that requests for other images go on.
 */
#pragma once

#include "common/util.h"

struct budget {
	size_t limit;
	pthread_mutex_t lock;
	pthread_cond_t returned;
	_Atomic size_t used;
	uint64_t generation;
	nanoseconds progress_at;
	unsigned int stalls; /* since a request last finished */
};

#define BUDGET_INITIALIZER(bytes)                                    \
	{                                                            \
		.limit = (bytes), .lock = PTHREAD_MUTEX_INITIALIZER, \
		.returned = PTHREAD_COND_INITIALIZER                 \
	}

/* Requests up to this size are not counted; the number of threads bounds them. */
#define BUDGET_FREE_BYTES (16 * KIB)

struct lease {
	struct budget *budget;
	size_t bytes;
	uint64_t generation;
};

/* Waits until the budget is not used up. */
void budget_wait(struct budget *budget);

/* With `wait`, first waits for room; without, the memory is in use already. */
struct lease budget_take(struct budget *budget, size_t bytes, bool wait);
void lease_return(struct lease *lease);
