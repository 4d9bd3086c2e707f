/*
 * Thread groups. A detached thread cannot be waited for, and a joinable one keeps its stack until
 * it is joined. So each thread that ends joins the one that ended before it, and at most one is
 * left for thread_group_wait() to join.
 */
#include "common/base/thread_group.h"

struct member {
	struct thread_group *group;
	void (*run)(void *);
	void *argument;
};

static void join_previous(struct thread_group *group)
{
	if (group->has_unjoined)
		pthread_join(group->unjoined, NULL);
	group->has_unjoined = false;
}

static void *run_member(void *argument)
{
	AUTO_FREE struct member *member = argument;
	struct thread_group *group = member->group;

	member->run(member->argument);
	WITH_LOCK(&group->lock);

	join_previous(group);
	group->unjoined = pthread_self();
	group->has_unjoined = true;
	group->running--;
	pthread_cond_broadcast(&group->ended);
	return NULL;
}

int thread_group_start(struct thread_group *group, const char *name, void (*run)(void *),
		       void *argument)
{
	struct member *member = must_alloc(sizeof(*member));
	pthread_t thread;
	int error;
	WITH_LOCK(&group->lock);

	*member = (struct member){ group, run, argument };
	error = thread_start(&thread, name, run_member, member);
	if (error)
		free(member);
	else
		group->running++;
	return error;
}

void thread_group_wait(struct thread_group *group)
{
	WITH_LOCK(&group->lock);

	while (group->running)
		pthread_cond_wait(&group->ended, &group->lock);
	join_previous(group);
}
