/*
 * Shared and exclusive locks on ranges of an image's blocks, granted in order of arrival. The
 * kernel does not order asynchronous requests, and a digest must describe the bytes that were read.
 *
 * A request that has replied and has yet to learn its digests keeps a weaker hold. A write does not
 * wait for that, but cancels the learning of the blocks that it covers. A read does wait, since it
 * would otherwise go to storage for bytes that are about to be in the cache.
 */
#pragma once

#include "engine/task.h"
#include "index/map.h"

enum range_mode {
	RANGE_SHARED,
	RANGE_EXCLUSIVE,
	RANGE_LEARNING, /* only by range_downgrade() */
	RANGE_BARRIER,	/* waits for earlier requests that have replied, and holds up nobody */
};

struct range_hold {
	struct range_lock *lock;
	struct block_range range;
	atomic_bool will_learn; /* set it before the reply, so that a barrier after that waits */

	/* Under lock->mutex. */
	enum range_mode mode;
	bool granted;
	struct wait_queue waiter;
	uint64_t
		overwritten[howmany(MAP_MAX_BLOCKS, 64)]; /* a bit for each block, while learning */
};

/* All zeros is an empty one. */
struct range_lock {
	pthread_mutex_t mutex;
	/* In order of arrival. The ranges are repeated here, so that a search touches no other
	 * stack. */
	struct range_entry {
		struct block_range range;
		struct range_hold *hold;
	} * entries;
	size_t count, capacity;
};

void range_lock_destroy(struct range_lock *lock);

/* `hold` stays in place until it is released, typically by CLEANUP(range_release). */
void range_acquire(struct range_lock *lock, struct range_hold *hold, struct block_range range,
		   enum range_mode mode);
void range_release(struct range_hold *hold);

/* Lets writes go on. The range has at most MAP_MAX_BLOCKS. */
void range_downgrade(struct range_hold *hold);

/* Enters a part of the range in the map, but for the blocks that have been written since. */
void range_learn(struct range_hold *hold, struct map *map, map_id id, struct block_range part,
		 struct content *contents);
