/* Threads that come and go by themselves, and can all be waited for at the end. */
#pragma once

#include "common/base/util.h"

/* All zeros is an empty group. */
struct thread_group {
	pthread_mutex_t lock;
	pthread_cond_t ended;
	size_t running;
	bool has_unjoined;
	pthread_t unjoined; /* each thread that ends joins the one before it */
};

int thread_group_start(struct thread_group *group, const char *name, void (*run)(void *),
		       void *argument);

/* Returns when every thread has ended, its thread-local destructors included. */
void thread_group_wait(struct thread_group *group);
