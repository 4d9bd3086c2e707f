/*
 * Schedules a runner's tasks: starts, parks, wakes and resumes them, and runs the backlog.
 *
 * A task that is not running is parked until an event, or else is on one of its runner's lists:
 * `ready`, `backlog` or `idle`. Only the runner touches those lists, so they need no lock. Another
 * thread wakes a task by putting it in the runner's inbox, which does have one.
 */
#include <sched.h>
#include <sys/eventfd.h>

#include "engine/internal.h"

/* At most this many requests are taken before the runner submits I/O and reaps completions. */
#define REQUESTS_PER_ROUND 16

/* In each round the backlog runs for this long, and as long again for each valuable task in it. */
#define BACKLOG_TIME (25 * MICROSECOND)

/*
 * The limits of each runner's backlog. Optional work is admitted only while the backlog is short.
 */
static const struct {
	unsigned int tasks;
	size_t bytes;
} backlog_limits[] = {
	[BACKLOG_OPTIONAL] = { 64, 8 * MIB },
	[BACKLOG_VALUABLE] = { 1024, 24 * MIB },
};

static _Thread_local struct task *current;

struct task *task_current(void)
{
	return current;
}

static void resume(struct task *task)
{
	DEBUG_ASSERT(!current && task->runner == runner_current());
	current = task;
	fiber_switch(&task->runner->scheduler, &task->fiber);
	current = NULL;
}

static void suspend(struct task *task)
{
	task->has_waited = true;
	fiber_switch(&task->fiber, &task->runner->scheduler);
}

/* Keeps the timers sorted. It searches from the end, since a new deadline is usually the latest. */
static void add_timer(struct task *task)
{
	struct task_list *timers = &task->runner->timers;
	struct task *before = TAILQ_LAST(timers, task_list);

	while (before && before->deadline > task->deadline)
		before = TAILQ_PREV(before, task_list, timer_link);
	if (before)
		TAILQ_INSERT_AFTER(timers, before, task, timer_link);
	else
		TAILQ_INSERT_HEAD(timers, task, timer_link);
}

void task_park(nanoseconds deadline)
{
	current->parked = true;
	current->deadline = deadline;
	if (deadline != NO_DEADLINE)
		add_timer(current);
	suspend(current);
}

static void make_ready(struct task *task)
{
	if (!task->parked)
		return;
	task->parked = false;
	if (task->deadline != NO_DEADLINE)
		TAILQ_REMOVE(&task->runner->timers, task, timer_link);
	TAILQ_INSERT_TAIL(&task->runner->ready, task, link);
}

void task_wake(struct task *task)
{
	struct runner *runner = task->runner;

	if (runner == runner_current()) {
		make_ready(task);
		return;
	}
	WITH_LOCK(&runner->inbox_lock);

	if (!task->in_inbox)
		TAILQ_INSERT_TAIL(&runner->inbox, task, inbox_link);
	task->in_inbox = true;
	/* No wake-up is lost: the runner sets `sleeping` before its last check of this flag. */
	if (!atomic_exchange(&runner->inbox_pending, true) && runner->sleeping)
		eventfd_write(runner->wake, 1);
}

static void read_inbox(struct runner *runner)
{
	WITH_LOCK(&runner->inbox_lock);

	runner->inbox_pending = false;
	for (struct task *task; (task = TAILQ_FIRST(&runner->inbox));) {
		TAILQ_REMOVE(&runner->inbox, task, inbox_link);
		task->in_inbox = false;
		make_ready(task);
	}
}

bool tasks_run_ready(struct runner *runner)
{
	nanoseconds now = TAILQ_EMPTY(&runner->timers) ? 0 : monotonic_now();
	struct task_list due = TAILQ_HEAD_INITIALIZER(due);
	bool any;

	if (runner->inbox_pending)
		read_inbox(runner);
	while (!TAILQ_EMPTY(&runner->timers) && TAILQ_FIRST(&runner->timers)->deadline <= now)
		make_ready(TAILQ_FIRST(&runner->timers));
	/* Those that become ready meanwhile wait for the next round. */
	TAILQ_CONCAT(&due, &runner->ready, link);
	any = !TAILQ_EMPTY(&due);
	for (struct task *task; (task = TAILQ_FIRST(&due));) {
		TAILQ_REMOVE(&due, task, link);
		resume(task);
	}
	return any;
}

void task_yield(void)
{
	/* The thread that the caller is waiting for may need this very core. */
	sched_yield();
	if (!current)
		return;
	TAILQ_INSERT_TAIL(&current->runner->ready, current, link);
	suspend(current);
}

/* The oldest is finished first, since it has the most requests waiting for it. */
bool tasks_run_backlog(struct runner *runner)
{
	struct task *task = TAILQ_FIRST(&runner->backlog);

	if (!task)
		return false;
	runner->backlog_until = monotonic_now() + BACKLOG_TIME * (1 + runner->valuable_tasks);
	do {
		TAILQ_REMOVE(&runner->backlog, task, link);
		resume(task);
	} while ((task = TAILQ_FIRST(&runner->backlog)) && monotonic_now() < runner->backlog_until);
	return true;
}

void backlog_pause(void)
{
	if (!current || monotonic_now() < current->runner->backlog_until)
		return;
	TAILQ_INSERT_HEAD(&current->runner->backlog, current, link);
	suspend(current);
}

struct backlog_entry backlog_enter(enum backlog_worth worth, size_t bytes)
{
	struct runner *runner = current ? current->runner : NULL;

	if (runner) {
		if (runner->backlog_tasks >= backlog_limits[worth].tasks ||
		    runner->backlog_bytes + bytes > backlog_limits[worth].bytes)
			return (struct backlog_entry){ .admitted = false };
		runner->backlog_tasks++;
		runner->valuable_tasks += worth == BACKLOG_VALUABLE;
		runner->backlog_bytes += bytes;
		TAILQ_INSERT_TAIL(&runner->backlog, current, link);
		suspend(current);
	}
	return (struct backlog_entry){ true, worth, bytes };
}

void backlog_leave(const struct backlog_entry *entry)
{
	if (current && entry->admitted) {
		current->runner->backlog_tasks--;
		current->runner->valuable_tasks -= entry->worth == BACKLOG_VALUABLE;
		current->runner->backlog_bytes -= entry->bytes;
	}
}

void io_queue_enter(const struct io_queue *queue)
{
	const uint64_t keys[DOMAINS] = { (uintptr_t)queue, queue->filesystem };

	for (int domain = 0; current && domain < DOMAINS; domain++) {
		typeof(*current->runner->domains) *count = &current->runner->domains[domain];

		if (!count->tasks)
			count->key = keys[domain];
		if (count->key == keys[domain] && !current->counted[domain]) {
			current->counted[domain] = true;
			count->tasks++;
		}
	}
}

static enum serve_result serve(struct task *task)
{
	struct runner *runner = task->runner;
	const struct engine_source *source = &runner->engine->source;
	enum serve_result result;

	runner->busy_tasks++;
	result = source->serve(source->context);
	runner->busy_tasks--;
	for (int domain = 0; domain < DOMAINS; domain++) {
		runner->domains[domain].tasks -= task->counted[domain];
		task->counted[domain] = false;
	}
	return result;
}

/*
 * The body of every task. It goes straight on to the next request unless it has had to wait, so a
 * run of cache hits costs no context switch.
 */
static void run_task(void)
{
	struct task *task = current;
	struct runner *runner = task->runner;

	fiber_arrive();
	for (;;) {
		task->has_waited = false;
		while (!task->has_waited && runner->requests_left &&
		       runner->last_result == SERVE_DONE) {
			enum serve_result result;

			runner->requests_left--;
			result = serve(task);
			if (result != SERVE_DONE) {
				runner->last_result = result;
				runner->requests_left++;
			}
		}
		task->idle_since = clock_now(CLOCK_MONOTONIC_COARSE);
		TAILQ_INSERT_HEAD(&runner->idle, task, link);
		runner->idle_tasks++;
		suspend(task);
	}
}

static struct task *take_idle_task(struct runner *runner)
{
	struct task *task = TAILQ_FIRST(&runner->idle);

	if (task) {
		TAILQ_REMOVE(&runner->idle, task, link);
		runner->idle_tasks--;
		return task;
	}
	task = must_alloc(sizeof(*task));
	task->runner = runner;
	if (fiber_create(&task->fiber, run_task))
		return task;
	free(task);
	return NULL;
}

bool tasks_take_requests(struct runner *runner)
{
	runner->requests_left = REQUESTS_PER_ROUND;
	runner->last_result = SERVE_DONE;
	while (runner->requests_left && runner->last_result == SERVE_DONE) {
		struct task *task = take_idle_task(runner);

		if (task)
			resume(task);
		else
			runner->last_result = SERVE_NO_ROOM;
	}
	return runner->requests_left < REQUESTS_PER_ROUND;
}

void tasks_trim(struct runner *runner, nanoseconds since, unsigned int keep)
{
	/* A late wake-up may have left an idle task in the inbox, which must not outlive it. */
	if (runner->idle_tasks > keep)
		read_inbox(runner);
	while (runner->idle_tasks > keep &&
	       TAILQ_LAST(&runner->idle, task_list)->idle_since < since) {
		struct task *task = TAILQ_LAST(&runner->idle, task_list);

		TAILQ_REMOVE(&runner->idle, task, link);
		runner->idle_tasks--;
		fiber_destroy(&task->fiber);
		free(task);
	}
}
