/*
 * The pool of helper threads, which run whatever may block on behalf of tasks.
 *
 * A helper is started when a job finds none free, and ends after it has been idle for a while.
 * Since a job can block for as long as its storage is stalled, a job may belong to a helper queue,
 * which limits how many helpers its jobs occupy at once. Each file has its own queues, so a stalled
 * file holds a few threads and leaves the rest to others. The cost is that a file's further jobs
 * wait for those few threads even when the pool has room.
 */
#include <string.h>

#include "common/base/log.h"
#include "engine/internal.h"

/* Twice what handed-off requests may take, so that the jobs of tasks never wait behind those. */
#define MAX_HELPERS (2 * MAX_HANDED_OFF)
#define IDLE_LIFETIME (10 * SECOND)

/* The helper that became idle last is used first, so that surplus ones time out and end. */
struct idle_helper {
	LIST_ENTRY(idle_helper) link;
	pthread_cond_t called;
	bool is_called;
};

static struct {
	struct thread_group threads;
	pthread_mutex_t lock;
	pthread_cond_t queue_idle;
	STAILQ_HEAD(, job) runnable;
	LIST_HEAD(, idle_helper) idle;
	unsigned int count, jobs; /* the threads, and the jobs that are runnable or running */
	bool finishing;
} helpers = { .runnable = STAILQ_HEAD_INITIALIZER(helpers.runnable) };

void helper_queue_init(struct helper_queue *queue, unsigned int limit)
{
	*queue = (struct helper_queue){ .limit = limit };
	STAILQ_INIT(&queue->waiting);
}

void helper_queue_await_idle(struct helper_queue *queue)
{
	WITH_LOCK(&helpers.lock);

	while (queue->running)
		pthread_cond_wait(&helpers.queue_idle, &helpers.lock);
}

/* Completes a job. Returns the next one of its helper queue, if any, for this thread to run. */
static struct job *end_job_locked(struct job *job)
{
	struct helper_queue *queue = job->queue;
	struct job *next = queue ? STAILQ_FIRST(&queue->waiting) : NULL;

	ASSERT_LOCKED(&helpers.lock);
	helpers.jobs -= !next;
	if (next)
		STAILQ_REMOVE_HEAD(&queue->waiting, link);
	else if (queue && !--queue->running)
		pthread_cond_broadcast(&helpers.queue_idle);
	if (job->detached) {
		free(job);
	} else {
		job->done = true;
		wait_queue_wake_all(&job->waiters);
	}
	return next;
}

/* Returns NULL when this thread is no longer needed. */
static struct job *await_job_locked(void)
{
	nanoseconds deadline = monotonic_now() + IDLE_LIFETIME;
	struct job *job;

	ASSERT_LOCKED(&helpers.lock);
	while (!(job = STAILQ_FIRST(&helpers.runnable))) {
		struct idle_helper self = { .called = PTHREAD_COND_INITIALIZER };

		if (helpers.finishing || monotonic_now() >= deadline)
			return NULL;
		LIST_INSERT_HEAD(&helpers.idle, &self, link);
		while (!self.is_called && wait_until(&self.called, &helpers.lock, deadline))
			;
		if (!self.is_called)
			LIST_REMOVE(&self, link);
	}
	STAILQ_REMOVE_HEAD(&helpers.runnable, link);
	return job;
}

static void run_helper(void *unused)
{
	WITH_LOCK(&helpers.lock);

	(void)unused;
	for (struct job *job = NULL; job || (job = await_job_locked()); job = end_job_locked(job)) {
		pthread_mutex_unlock(&helpers.lock);
		job->run(job->argument);
		pthread_mutex_lock(&helpers.lock);
	}
	helpers.count--;
}

/* Wakes one idle helper. Returns false if there is none. */
static bool wake_idle_helper_locked(void)
{
	struct idle_helper *idle = LIST_FIRST(&helpers.idle);

	ASSERT_LOCKED(&helpers.lock);
	if (idle) {
		LIST_REMOVE(idle, link);
		idle->is_called = true;
		pthread_cond_signal(&idle->called);
	}
	return idle;
}

static void enqueue_locked(struct job *job)
{
	struct helper_queue *queue = job->queue;
	int error;

	ASSERT_LOCKED(&helpers.lock);
	if (queue && queue->running == queue->limit) {
		STAILQ_INSERT_TAIL(&queue->waiting, job, link);
		return;
	}
	if (queue)
		queue->running++;
	STAILQ_INSERT_TAIL(&helpers.runnable, job, link);
	helpers.jobs++;
	if (wake_idle_helper_locked() || helpers.count >= MIN(helpers.jobs, MAX_HELPERS))
		return;
	/*
	 * If no thread can be started, an existing helper will get to the job. If there is none,
	 * all that we can do is to keep trying.
	 */
	while ((error = thread_group_start(&helpers.threads, "helper", run_helper, NULL))) {
		log_once("cannot start a thread: %s; requests wait", strerror(-error));
		if (helpers.count)
			return;
		sleep_for(10 * MILLISECOND);
	}
	helpers.count++;
}

void helpers_start(struct helper_queue *queue, void (*run)(void *), void *argument)
{
	struct job *job = must_alloc(sizeof(*job));
	WITH_LOCK(&helpers.lock);

	*job = (struct job){ .queue = queue, .run = run, .argument = argument, .detached = true };
	enqueue_locked(job);
}

void helpers_call(struct helper_queue *queue, void (*run)(void *), void *argument)
{
	struct job job = { .queue = queue, .run = run, .argument = argument };

	if (!task_current()) {
		run(argument);
		return;
	}
	WITH_LOCK(&helpers.lock);

	enqueue_locked(&job);
	while (!job.done)
		wait_queue_wait(&job.waiters, &helpers.lock, NO_DEADLINE);
}

void task_call(void (*run)(void *), void *argument)
{
	helpers_call(NULL, run, argument);
}

void helpers_finish(void)
{
	pthread_mutex_lock(&helpers.lock);
	helpers.finishing = true;
	while (wake_idle_helper_locked())
		;
	pthread_mutex_unlock(&helpers.lock);
	thread_group_wait(&helpers.threads);
	WITH_LOCK(&helpers.lock);

	helpers.finishing = false;
}
