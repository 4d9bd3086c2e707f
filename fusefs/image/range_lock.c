#include "image/range_lock.h"

#include "common/blocking.h"

void range_lock_init(struct range_lock *lock)
{
	pthread_mutex_init(&lock->mutex, NULL);
	TAILQ_INIT(&lock->holds);
}

static bool conflict(const struct range_hold *one, const struct range_hold *other)
{
	return (one->exclusive || other->exclusive) && one->range.first < other->range.end &&
	       other->range.first < one->range.end;
}

void range_acquire(struct range_lock *lock, struct range_hold *hold, struct block_range range,
		   bool exclusive)
{
	const struct range_hold *earlier;
	WITH_LOCK(&lock->mutex);

	*hold = (struct range_hold){
		.lock = lock,
		.range = range,
		.exclusive = exclusive,
		.granted = PTHREAD_COND_INITIALIZER,
	};
	TAILQ_FOREACH(earlier, &lock->holds, link)
		hold->blockers += conflict(earlier, hold);
	TAILQ_INSERT_TAIL(&lock->holds, hold, link);
	if (hold->blockers)
		about_to_block();
	while (hold->blockers)
		pthread_cond_wait(&hold->granted, &lock->mutex);
}

void range_release(struct range_hold *hold)
{
	if (!hold->lock)
		return;
	WITH_LOCK(&hold->lock->mutex);

	for (struct range_hold *later = hold; (later = TAILQ_NEXT(later, link));)
		if (conflict(hold, later) && !--later->blockers)
			pthread_cond_signal(&later->granted);
	TAILQ_REMOVE(&hold->lock->holds, hold, link);
	hold->lock = NULL;
}
