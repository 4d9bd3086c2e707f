/*
 * Shared and exclusive locks on ranges of an image's blocks, granted in order of arrival. The
 * kernel does not order asynchronous requests, and a digest must describe the bytes that were read.
 */
#pragma once

#include <sys/queue.h>

#include "common/digest.h"

struct range_hold {
	struct range_lock *lock;
	struct block_range range;
	bool exclusive;
	size_t blockers; /* earlier holds that conflict with this one */
	pthread_cond_t granted;
	TAILQ_ENTRY(range_hold) link;
};

struct range_lock {
	pthread_mutex_t mutex;
	TAILQ_HEAD(, range_hold) holds;
};

void range_lock_init(struct range_lock *lock);

/* `hold` stays in place until it is released, typically by CLEANUP(range_release). */
void range_acquire(struct range_lock *lock, struct range_hold *hold, struct block_range range,
		   bool exclusive);
void range_release(struct range_hold *hold);
