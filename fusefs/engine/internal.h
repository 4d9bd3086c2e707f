/* What the files of engine/ share. */
#pragma once

#include <liburing.h>
#include <ucontext.h>

#include "common/base/thread_group.h"
#include "common/sys/spin.h"
#include "engine/engine.h"
#include "engine/io.h"
#include "engine/task.h"

/* Requests such as open and fsync that run at once: one for each caller that waits. */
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

enum domain {
	DOMAIN_FILE,
	DOMAIN_FILESYSTEM,
	DOMAINS,
};

TAILQ_HEAD(task_list, task);

/* Only its runner touches it, but for the last two fields. */
struct task {
	struct runner *runner;
	struct fiber fiber;
	TAILQ_ENTRY(task) link; /* in `ready`, `backlog` or `idle` */
	bool parked;
	bool has_waited; /* during the request in hand */
	bool counted[DOMAINS];
	nanoseconds deadline; /* while it is parked */
	TAILQ_ENTRY(task) timer_link;
	nanoseconds idle_since;

	/* Under the runner's inbox_lock. */
	bool in_inbox;
	TAILQ_ENTRY(task) inbox_link;
};

struct runner {
	/* Constant. */
	struct engine *engine;
	int wake; /* an eventfd, which Linux AIO signals too */
	bool has_ring;
	aio_context_t aio; /* or 0 */

	/* The runner's own. */
	struct fiber scheduler;
	struct task_list ready, backlog, idle;
	struct task_list timers; /* by deadline */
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
	unsigned int in_ring, in_flight; /* the second counts what the runner is waiting for */
	unsigned int requests_left;	 /* of this round */
	enum serve_result last_result;
	struct spin spins[2]; /* for a request, and for a completion */

	/* Tasks that other threads have woken. */
	pthread_mutex_t inbox_lock;
	struct task_list inbox;
	atomic_bool has_mail, sleeping;

	/* For the watchdog. */
	_Atomic uint64_t rounds;
	atomic_bool submitting;

	/* Written under the engine's lock. */
	LIST_ENTRY(runner) link;
	atomic_bool listening;
	uint64_t rounds_seen;
	bool stuck;
};

struct engine {
	/* Constant. */
	struct engine_source source;
	unsigned int max_listeners;
	int nudge; /* an eventfd for the watchdog */

	struct thread_group threads;
	struct helper_queue handed_off_helper_queue;
	atomic_bool watched;
	atomic_bool has_blocked_runner; /* one is stuck in a submission, so no other risks one */

	pthread_mutex_t lock; /* the rest, and changes of the atomic ones */
	pthread_cond_t changed;
	LIST_HEAD(, runner) runners;
	unsigned int runner_count, handed_off;
	atomic_uint listeners;
	atomic_bool stopping;
	bool finished;
};

/* fiber.c */

/* Returns false if there is no memory. `run` never returns, and first calls fiber_arrive(). */
bool fiber_create(struct fiber *fiber, void (*run)(void));
void fiber_destroy(struct fiber *fiber);

/* Describes the calling thread's own stack. */
void fiber_adopt_thread(struct fiber *fiber);
void fiber_switch(struct fiber *from, struct fiber *to);
void fiber_arrive(void);

/* task.c */

/* NULL on any thread but a runner, and between tasks. */
struct task *task_current(void);

/* Returns after task_wake(), at the deadline, or for no reason. */
void task_park(nanoseconds deadline);

/* From any thread. The task must not be able to end meanwhile. */
void task_wake(struct task *task);

/* Each of these three returns whether a task has run. */
bool tasks_run_ready(struct runner *runner);
bool tasks_run_backlog(struct runner *runner);
bool tasks_take_requests(struct runner *runner);

/* Frees the tasks that have been idle since before `since`, but for `keep`. */
void tasks_trim(struct runner *runner, nanoseconds since, unsigned int keep);

/* runner.c */

/* NULL on any other thread. */
struct runner *runner_current(void);

/* Returns NULL and sets errno. */
struct runner *runner_create(struct engine *engine);
void runner_destroy(struct runner *runner);
void runner_run(void *argument);

/* engine.c; each is called by the runner itself. */

/* No request is waiting. Of several listeners, one is enough to wait for the next. */
void engine_note_quiet(struct runner *runner);
void engine_note_finished(struct engine *engine);
void engine_note_woken(struct engine *engine);
void engine_add_listener_if_behind(struct engine *engine);

/* For one that has no tasks. If it returns true, the runner is no longer the engine's. */
bool engine_retire(struct runner *runner);

/* io.c */

void io_open(struct runner *runner);
void io_close(struct runner *runner);
void io_submit_all(struct runner *runner);

void io_reap(struct runner *runner);

/* helpers.c */

struct job {
	STAILQ_ENTRY(job) link;
	struct helper_queue *helper_queue;
	void (*run)(void *);
	void *argument;
	bool detached, done;
	struct wait_queue waiters;
};

void helper_queue_init(struct helper_queue *helper_queue, unsigned int limit);
void helper_queue_await_idle(struct helper_queue *helper_queue);

/* `helper_queue` may be NULL. The first returns at once, and the second when the function has. */
void helpers_start(struct helper_queue *helper_queue, void (*run)(void *), void *argument);
void helpers_call(struct helper_queue *helper_queue, void (*run)(void *), void *argument);

/* Returns when every helper has ended, its thread-local destructors included. */
void helpers_finish(void);
