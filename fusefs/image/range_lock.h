/*
 * Shared and exclusive locks on ranges of an image's blocks, granted in order of arrival. They are
 * needed because the kernel does not order asynchronous requests, and a digest must describe the
 * bytes that were read.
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
	RANGE_BARRIER,	/* waits for earlier requests that have replied, and blocks nobody */
};

struct range_hold {
	struct range_lock *lock;
	struct block_range range;
	/* Set this before the reply, so that a barrier that follows the reply waits. */
	atomic_bool will_learn;

	/* Under lock->mutex. */
	enum range_mode mode;
	bool granted;
	struct wait_queue waiter;
	/* A bit for each block that a write has covered since range_downgrade(). */
	uint64_t overwritten[howmany(MAP_MAX_BLOCKS, 64)];
};

/* A zeroed struct is a valid lock with no holds. */
struct range_lock {
	pthread_mutex_t mutex;
	/*
	 * The holds, granted or waiting, in order of arrival. Each lives on its request's stack, so
	 * its range is repeated here to keep a search from touching those stacks.
	 */
	struct range_entry {
		struct block_range range;
		struct range_hold *hold;
	} * entries;
	size_t count, capacity;
};

void range_lock_destroy(struct range_lock *lock);

/*
 * Waits for the range. `hold` must stay valid until range_release(), which also accepts a zeroed
 * hold, so that it can be used with CLEANUP().
 */
void range_acquire(struct range_lock *lock, struct range_hold *hold, struct block_range range,
		   enum range_mode mode);
void range_release(struct range_hold *hold);

/*
 * Weakens a hold to RANGE_LEARNING, which lets writes proceed. Its range may have at most
 * MAP_MAX_BLOCKS blocks.
 */
void range_downgrade(struct range_hold *hold);

/*
 * Enters the contents of a part of the held range in the map. Blocks that have been written since
 * the downgrade are left out, and become unknown in `contents`.
 */
void range_learn(struct range_hold *hold, struct map *map, map_id id, struct block_range part,
		 struct content *contents);
