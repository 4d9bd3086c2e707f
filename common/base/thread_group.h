/* A group of threads that each end in their own time, and can all be waited for at shutdown. */
#pragma once

#include "common/base/util.h"

/* A zeroed structure is an empty group. `lock` guards the other fields. */
struct thread_group {
	pthread_mutex_t lock;
	pthread_cond_t ended;
	size_t running;
	bool has_unjoined;
	pthread_t unjoined; /* the thread that ended last, if `has_unjoined` */
};

int thread_group_start(struct thread_group *group, const char *name, void (*run)(void *),
		       void *argument);

/* Returns when every thread has ended, its thread-local destructors included. */
void thread_group_wait(struct thread_group *group);
