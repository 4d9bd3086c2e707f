/*
 * A runner's main loop. Each round resumes the tasks whose wait has ended, takes new requests,
 * submits the I/O of all of them together, and gives the backlog a time slice. After a round with
 * no work, the runner busy-polls briefly or sleeps.
 */
#include <poll.h>
#include <sys/eventfd.h>

#include "engine/internal.h"

/* How long the last listener polls for the next event before it sleeps. */
#define POLL_TIME (100 * MICROSECOND)

/* A runner that has been busy for this long checks whether another listener is needed. */
#define BUSY_TIME (500 * MICROSECOND)

#define NO_ROOM_PAUSE (10 * MILLISECOND)
#define IDLE_LIFETIME (10 * SECOND)
#define IDLE_TASK_LIFETIME SECOND
#define KEPT_TASKS 4

static _Thread_local struct runner *current;

struct runner *runner_current(void)
{
	return current;
}

struct runner *runner_create(struct engine *engine)
{
	int wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	struct runner *runner = wake < 0 ? NULL : must_alloc(sizeof(*runner));

	if (!runner)
		return NULL;
	runner->engine = engine;
	runner->wake = wake;
	TAILQ_INIT(&runner->ready);
	TAILQ_INIT(&runner->backlog);
	TAILQ_INIT(&runner->idle);
	TAILQ_INIT(&runner->timers);
	TAILQ_INIT(&runner->inbox);
	io_open(runner);
	return runner;
}

void runner_destroy(struct runner *runner)
{
	ASSERT(!runner->busy_tasks && !runner->in_flight);
	tasks_trim(runner, NO_DEADLINE, 0);
	/* The thread that woke its last task may still hold this lock. */
	pthread_mutex_lock(&runner->inbox_lock);
	pthread_mutex_unlock(&runner->inbox_lock);
	io_close(runner);
	close(runner->wake);
	free(runner);
}

/*
 * Returns when the runner must wake even without an event. It also has the source trim its memory.
 */
static nanoseconds next_deadline(const struct runner *runner, nanoseconds now)
{
	const struct engine_source *source = &runner->engine->source;
	nanoseconds deadline = runner->listening ? NO_DEADLINE : now + IDLE_LIFETIME;

	if (runner->listening && runner->last_result == SERVE_NO_ROOM)
		deadline = now + NO_ROOM_PAUSE;
	if (source->trim(source->context) || runner->idle_tasks > KEPT_TASKS)
		deadline = MIN(deadline, now + IDLE_TASK_LIFETIME);
	if (!TAILQ_EMPTY(&runner->timers))
		deadline = MIN(deadline, TAILQ_FIRST(&runner->timers)->deadline);
	return deadline;
}

static void sleep_until_event(struct runner *runner)
{
	bool listens = runner->listening && runner->last_result != SERVE_NO_ROOM;
	struct pollfd events[] = {
		{ runner->wake, POLLIN, 0 },
		{ listens ? runner->engine->source.fd : -1, POLLIN, 0 },
		{ runner->in_ring ? runner->ring.ring_fd : -1, POLLIN, 0 },
	};
	nanoseconds now = monotonic_now(), deadline = next_deadline(runner, now);
	nanoseconds left = MAX(deadline - now, 0);
	eventfd_t ignored;

	runner->sleeping = true;
	if (!runner->inbox_pending)
		ppoll(events, ARRAY_SIZE(events),
		      deadline == NO_DEADLINE ? NULL
					      : &(struct timespec){ left / SECOND, left % SECOND },
		      NULL);
	runner->rounds++;
	runner->sleeping = false;
	if (events[0].revents)
		eventfd_read(runner->wake, &ignored);
	engine_note_woken(runner->engine);
}

/*
 * Returns whether to busy-poll instead of sleeping. That saves a wake-up when at most one request
 * is in flight. With more, events come often anyway, and the core has better uses.
 */
static bool polls_again(struct runner *runner)
{
	return runner->listening && runner->last_result == SERVE_NOTHING &&
	       runner->busy_tasks <= 1 && spin_again(&runner->spins[runner->busy_tasks], POLL_TIME);
}

/* Returns whether there was anything to do. */
static bool run_round(struct runner *runner)
{
	bool worked;

	bump(&runner->rounds, 1);
	io_reap(runner);
	worked = tasks_run_ready(runner);
	if (runner->listening) {
		worked |= tasks_take_requests(runner);
		if (runner->last_result == SERVE_FINISHED)
			engine_note_finished(runner->engine);
		else if (runner->last_result != SERVE_DONE)
			engine_note_quiet(runner);
	}
	io_submit_all(runner);
	return tasks_run_backlog(runner) || worked || !TAILQ_EMPTY(&runner->ready);
}

void runner_run(void *argument)
{
	struct runner *runner = current = argument;
	nanoseconds worked_at = monotonic_now(), rested_at = worked_at;

	fiber_adopt_thread(&runner->scheduler);
	for (;;) {
		if (run_round(runner)) {
			spin_succeed(&runner->spins[0]);
			spin_succeed(&runner->spins[1]);
			worked_at = monotonic_now();
			if (worked_at - rested_at > BUSY_TIME) {
				rested_at = worked_at;
				engine_add_listener_if_behind(runner->engine);
			}
			continue;
		}
		rested_at = monotonic_now();
		if (!runner->busy_tasks && !runner->listening &&
		    (runner->engine->stopping || rested_at - worked_at >= IDLE_LIFETIME) &&
		    engine_retire(runner))
			break;
		if (polls_again(runner))
			continue;
		tasks_trim(runner, rested_at - IDLE_TASK_LIFETIME, KEPT_TASKS);
		if (TAILQ_EMPTY(&runner->ready))
			sleep_until_event(runner);
		rested_at = monotonic_now();
	}
	runner_destroy(runner);
}
