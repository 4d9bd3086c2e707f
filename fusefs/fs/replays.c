/* The list of repeated writes that are in progress, for which overlapping writes wait. */
#include "fs/replays.h"

void replays_init(struct replays *replays)
{
	*replays = (struct replays){ .lock = PTHREAD_MUTEX_INITIALIZER };
	TAILQ_INIT(&replays->list);
}

void replay_begin(struct replays *replays, struct replay *replay,
		  const struct fuse_in_header *write)
{
	WITH_LOCK(&replays->lock);

	replay->write = write;
	TAILQ_INSERT_TAIL(&replays->list, replay, link);
	replays->count++;
}

void replay_end(struct replays *replays, struct replay *replay)
{
	WITH_LOCK(&replays->lock);

	TAILQ_REMOVE(&replays->list, replay, link);
	replays->count--;
	wait_queue_wake_all(&replays->ended);
}

static bool overlap(const struct fuse_in_header *one, const struct fuse_in_header *other)
{
	const struct fuse_write_in *first = (const void *)(one + 1),
				   *second = (const void *)(other + 1);

	return one->nodeid == other->nodeid && first->offset < second->offset + second->size &&
	       second->offset < first->offset + first->size;
}

static bool must_wait_locked(const struct replays *replays, const struct fuse_in_header *write)
{
	ASSERT_LOCKED(&replays->lock);
	for (const struct replay *replay = TAILQ_FIRST(&replays->list);
	     replay && replay->write != write; replay = TAILQ_NEXT(replay, link))
		if (overlap(replay->write, write))
			return true;
	return false;
}

void replays_await(struct replays *replays, const struct fuse_in_header *write)
{
	if (!replays->count)
		return;
	WITH_LOCK(&replays->lock);

	while (must_wait_locked(replays, write))
		wait_queue_wait(&replays->ended, &replays->lock, NO_DEADLINE);
}
