/*
 * Range locks, as an array of holds in order of arrival. A hold is granted once no earlier one
 * conflicts with it, so none can starve. See range_lock.h.
 */
#include "image/range_lock.h"

void range_lock_destroy(struct range_lock *lock)
{
	free(lock->entries);
}

static bool overlap(struct block_range one, struct block_range other)
{
	return one.first < other.end && other.first < one.end;
}

static bool must_wait_for(const struct range_hold *hold, const struct range_hold *earlier)
{
	if (earlier->mode == RANGE_BARRIER)
		return false;
	if (hold->mode == RANGE_BARRIER)
		return earlier->will_learn;
	if (hold->mode == RANGE_EXCLUSIVE)
		return earlier->mode != RANGE_LEARNING;
	return earlier->mode != RANGE_SHARED;
}

static void cancel_learning(struct range_hold *learner, struct block_range written)
{
	for (block_no block = MAX(written.first, learner->range.first);
	     block < MIN(written.end, learner->range.end); block++) {
		size_t i = block - learner->range.first;

		learner->overwritten[i / 64] |= (uint64_t)1 << i % 64;
	}
}

static void try_to_grant_locked(struct range_lock *lock, size_t position)
{
	const struct range_entry *own = &lock->entries[position], *earlier;
	struct range_hold *hold = own->hold;
	bool cancels = false;

	ASSERT_LOCKED(&lock->mutex);
	for (earlier = lock->entries; earlier < own; earlier++) {
		if (!overlap(earlier->range, own->range))
			continue;
		if (must_wait_for(hold, earlier->hold))
			return;
		cancels = hold->mode == RANGE_EXCLUSIVE;
	}
	for (earlier = lock->entries; cancels && earlier < own; earlier++)
		if (overlap(earlier->range, own->range) && earlier->hold->mode == RANGE_LEARNING)
			cancel_learning(earlier->hold, own->range);
	hold->granted = true;
	wait_queue_wake_one(&hold->waiter);
}

/* A hold on `range` was released or weakened, which may unblock the holds from `position` on. */
static void grant_later_locked(struct range_lock *lock, struct block_range range, size_t position)
{
	ASSERT_LOCKED(&lock->mutex);
	for (; position < lock->count; position++)
		if (overlap(lock->entries[position].range, range) &&
		    !lock->entries[position].hold->granted)
			try_to_grant_locked(lock, position);
}

static size_t position_locked(const struct range_hold *hold)
{
	size_t position = 0;

	ASSERT_LOCKED(&hold->lock->mutex);
	while (hold->lock->entries[position].hold != hold)
		position++;
	return position;
}

void range_acquire(struct range_lock *lock, struct range_hold *hold, struct block_range range,
		   enum range_mode mode)
{
	WITH_LOCK(&lock->mutex);

	*hold = (struct range_hold){ .lock = lock, .range = range, .mode = mode };
	if (lock->count == lock->capacity) {
		lock->capacity = 2 * lock->capacity + 4;
		lock->entries =
			must_realloc(lock->entries, lock->capacity * sizeof(*lock->entries));
	}
	lock->entries[lock->count++] = (struct range_entry){ range, hold };
	try_to_grant_locked(lock, lock->count - 1);
	while (!hold->granted)
		wait_queue_wait(&hold->waiter, &lock->mutex, NO_DEADLINE);
}

void range_release(struct range_hold *hold)
{
	struct range_lock *lock = hold->lock;

	if (!lock)
		return;
	WITH_LOCK(&lock->mutex);
	size_t position = position_locked(hold);

	memmove(&lock->entries[position], &lock->entries[position + 1],
		(--lock->count - position) * sizeof(*lock->entries));
	grant_later_locked(lock, hold->range, position);
	hold->lock = NULL;
}

void range_downgrade(struct range_hold *hold)
{
	WITH_LOCK(&hold->lock->mutex);

	ASSERT(hold->range.end - hold->range.first <= MAP_MAX_BLOCKS);
	hold->mode = RANGE_LEARNING;
	grant_later_locked(hold->lock, hold->range, position_locked(hold) + 1);
}

/*
 * The mutex is held across map_learn(). So a write is granted either before it, and has cancelled
 * the learning of its blocks, or after it, and then forgets what was learned.
 */
void range_learn(struct range_hold *hold, struct map *map, map_id id, struct block_range part,
		 struct content *contents)
{
	WITH_LOCK(&hold->lock->mutex);

	for (block_no block = part.first; block < part.end; block++) {
		size_t i = block - hold->range.first;

		if (hold->overwritten[i / 64] >> i % 64 & 1)
			contents[block - part.first].kind = CONTENT_UNKNOWN;
	}
	map_learn(map, id, part, contents);
}
