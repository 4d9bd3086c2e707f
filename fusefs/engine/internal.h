/* The structures and functions that the files of engine/ share. */
#pragma once

#include <liburing.h>
#include <ucontext.h>

#include "common/base/thread_group.h"
#include "common/sys/spin.h"
#include "engine/engine.h"
#include "engine/io.h"
#include "engine/task.h"

/* The most handed-off requests, such as open and fsync, that run at once. Each takes a thread. */
#define MAX_HANDED_OFF 1024

/* A stack and the registers to resume it with. */
struct fiber {
	void *registers[5]; /* as __builtin_setjmp() keeps them */
	bool has_run;
	ucontext_t start;
	char *stack;
	size_t stack_bytes;
	void *sanitizer_state;
};

/*
 * The scopes within which a blocked submission may hold up other requests. A runner submits I/O
 * itself only if all of its busy tasks are in one domain; see io.h.
 */
enum domain {
	DOMAIN_FILE,
	DOMAIN_FILESYSTEM,
	DOMAINS,
};

TAILQ_HEAD(task_list, task);

/*
 * A coroutine that serves one request at a time, and is reused for later ones. Only its runner
 * touches it, except for the last two fields.
 */
struct task {
	struct runner *runner;
	struct fiber fiber;
	TAILQ_ENTRY(task) link; /* in `ready`, `backlog` or `idle` */
	bool parked;
	bool has_waited; /* during the current request */
	/* Whether it is included in its runner's `domains`. */
	bool counted[DOMAINS];
	nanoseconds deadline; /* while it is parked */
	TAILQ_ENTRY(task) timer_link;
	nanoseconds idle_since;

	/* Under the runner's inbox_lock. */
	bool in_inbox;
	TAILQ_ENTRY(task) inbox_link;
};

/* A thread that runs tasks, and submits and reaps their I/O. */
struct runner {
	/* Constant. */
	struct engine *engine;
	int wake; /* an eventfd, which Linux AIO signals too */
	bool has_ring;
	aio_context_t aio; /* or 0 */

	/* Only the runner's own thread touches these. */
	struct fiber scheduler;
	struct task_list ready, backlog, idle;
	struct task_list timers; /* by deadline */
	/* A busy task is one that has a request, whether it is running or waiting. */
	unsigned int busy_tasks, idle_tasks, backlog_tasks, valuable_tasks;
	size_t backlog_bytes;
	nanoseconds backlog_until;
	/* How many of the busy tasks are for one file, and for one filesystem. */
	struct {
		uint64_t key;
		unsigned int tasks;
	} domains[DOMAINS];
	struct io_uring ring;
	struct io_list unsubmitted;
	/*
	 * `in_ring` counts the ring's entries that have not completed. `in_flight` counts all I/O
	 * and polls that tasks are waiting for, however they were submitted.
	 */
	unsigned int in_ring, in_flight;
	unsigned int requests_left; /* that this round may still take */
	enum serve_result last_result;
	struct spin spins[2]; /* busy-polling for a request, and for a completion */

	/* Tasks that other threads have woken. */
	pthread_mutex_t inbox_lock;
	struct task_list inbox;
	atomic_bool inbox_pending, sleeping;

	/* The watchdog reads these to tell whether the runner is stuck, and where. */
	_Atomic uint64_t rounds;
	atomic_bool submitting;

	/* Written under the engine's lock. */
	LIST_ENTRY(runner) link;
	/* Whether it takes new requests. Without that, it only finishes the tasks that it has. */
	atomic_bool listening;
	/* The value of `rounds` at the watchdog's last check. */
	uint64_t rounds_seen;
	bool stuck;
};

struct engine {
	/* Constant. */
	struct engine_source source;
	unsigned int max_listeners;
	int watchdog_wake; /* an eventfd that wakes the watchdog */

	struct thread_group threads;
	struct helper_queue handed_off_queue;
	/* False while the watchdog may be asleep, so that a runner that wakes must wake it too. */
	atomic_bool watched;
	/* Some runner is stuck in a submission, so the others leave submitting to helpers. */
	atomic_bool has_blocked_runner;

	/* Protects the fields below. The atomic ones may be read without it. */
	pthread_mutex_t lock;
	pthread_cond_t changed;
	LIST_HEAD(, runner) runners;
	unsigned int runner_count, handed_off;
	atomic_uint listeners;
	atomic_bool stopping;
	bool finished;
};

/* fiber.c */

/* Returns false if there is no memory. `run` must call fiber_arrive() first, and never return. */
bool fiber_create(struct fiber *fiber, void (*run)(void));
void fiber_destroy(struct fiber *fiber);

/* Makes `fiber` stand for the calling thread's own stack, so that tasks can switch back to it. */
void fiber_adopt_thread(struct fiber *fiber);

/* Saves the running context in `from`, and returns when something switches back to it. */
void fiber_switch(struct fiber *from, struct fiber *to);

/* Tells AddressSanitizer that the first switch to a new fiber is complete. */
void fiber_arrive(void);

/* task.c */

/* Returns the running task. That is NULL between tasks, and on any thread that is not a runner. */
struct task *task_current(void);

/* Suspends the running task until task_wake() or the deadline. It may also return spuriously. */
void task_park(nanoseconds deadline);

/* Any thread may call this. The caller must ensure that the task cannot end during the call. */
void task_wake(struct task *task);

/* The steps of a runner's round. Each returns whether it found any work. */
bool tasks_run_ready(struct runner *runner);
bool tasks_run_backlog(struct runner *runner);
bool tasks_take_requests(struct runner *runner);

/*
 * Frees the tasks that have been idle since before `since`, but leaves at least `keep` idle ones.
 */
void tasks_trim(struct runner *runner, nanoseconds since, unsigned int keep);

/* runner.c */

/* Returns NULL on a thread that is not a runner. */
struct runner *runner_current(void);

/* On failure, returns NULL and sets errno. */
struct runner *runner_create(struct engine *engine);
void runner_destroy(struct runner *runner);

/* The body of a runner's thread. It destroys the runner when that retires. */
void runner_run(void *argument);

/* engine.c: what a runner reports about itself. */

/* The runner could take no request, so it stops listening unless it is the last listener. */
void engine_note_quiet(struct runner *runner);

/* The source has ended, so all runners stop listening. */
void engine_note_finished(struct engine *engine);

/* A runner has woken, so the watchdog must wake too. */
void engine_note_woken(struct engine *engine);

/* Has one more runner listen if a request is waiting and the limit allows it. */
void engine_add_listener_if_behind(struct engine *engine);

/*
 * Removes a runner that has no busy task from the engine, after which it must destroy itself.
 * Returns false, and does nothing, if the runner has been told to listen again meanwhile.
 */
bool engine_retire(struct runner *runner);

/* io.c */

/* Sets up the runner's io_uring and AIO context, as far as the kernel allows them. */
void io_open(struct runner *runner);
void io_close(struct runner *runner);

/* Submits the I/O that the runner's tasks have queued, or passes it to helpers. */
void io_submit_all(struct runner *runner);

/* Collects completed I/O without waiting, and wakes the tasks that it belongs to. */
void io_reap(struct runner *runner);

/* helpers.c */

/* A function call for a helper thread. Nobody waits for a detached job, so its helper frees it. */
struct job {
	STAILQ_ENTRY(job) link;
	struct helper_queue *queue;
	void (*run)(void *);
	void *argument;
	bool detached, done;
	struct wait_queue waiters;
};

void helper_queue_init(struct helper_queue *queue, unsigned int limit);
void helper_queue_await_idle(struct helper_queue *queue);

/*
 * Each runs a function on a helper thread, within the limit of `queue` unless that is NULL.
 * helpers_start() returns at once. helpers_call() returns when the function has; if the caller is
 * not a task, it simply calls the function itself.
 */
void helpers_start(struct helper_queue *queue, void (*run)(void *), void *argument);
void helpers_call(struct helper_queue *queue, void (*run)(void *), void *argument);

/* Returns when every helper has ended, its thread-local destructors included. */
void helpers_finish(void);
