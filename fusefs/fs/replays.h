/*
 * Keeps the writes that a dead worker left unanswered in order with new ones.
 *
 * Repeated writes arrive first, but one could be overtaken while it waits for its image to be
 * opened again, and would then undo a write that was made after it. So each repeated write is
 * listed until it ends, and every write waits for the listed ones that came before it and overlap
 * it. Once the list is empty, this costs a write one atomic load.
 */
#pragma once

#include <linux/fuse.h>

#include "engine/task.h"

struct replay {
	const struct fuse_in_header *write; /* NULL unless the request is a repeated write */
	TAILQ_ENTRY(replay) link;
};

struct replays {
	pthread_mutex_t lock;
	TAILQ_HEAD(, replay) list;
	atomic_uint count;
	struct wait_queue ended;
};

void replays_init(struct replays *replays);

/* Lists a repeated write until replay_end(). Call it in the order in which the writes arrive. */
void replay_begin(struct replays *replays, struct replay *replay,
		  const struct fuse_in_header *write);
void replay_end(struct replays *replays, struct replay *replay);

/* Waits for the earlier repeated writes that overlap this one. Call it for every write. */
void replays_await(struct replays *replays, const struct fuse_in_header *write);
