/*
 * Starts and stops the engine, and decides how many runners there are.
 *
 * A runner that takes new requests is called a listener. There is normally one, since more would
 * take cores from the guests. A listener that is busy while requests queue up adds another, up to
 * `max_listeners`, and one that finds no request stops listening unless it is the last. A runner
 * that does not listen finishes its tasks, and retires once it has been idle for a while.
 *
 * A runner can still block, on a page fault in the index or in a submission. So a watchdog thread
 * checks that each runner keeps starting new rounds, and has another listen in place of one that
 * does not. The stuck runner's own tasks have to wait, but new requests do not.
 */
#include <poll.h>
#include <sys/eventfd.h>

#include "engine/internal.h"

/*
 * How many runners there may be beyond `max_listeners`, to stand in for stuck ones. Runners that
 * are in a submission do not count against this.
 */
#define SPARE_RUNNERS 2

/* How often the watchdog checks, which sets how long new requests wait for a stuck runner. */
#define WATCH_INTERVAL (4 * MILLISECOND)

static void set_listening_locked(struct runner *runner, bool listening)
{
	ASSERT_LOCKED(&runner->engine->lock);
	if (atomic_exchange(&runner->listening, listening) != listening)
		runner->engine->listeners += listening ? 1 : -1;
}

static int start_runner_locked(struct engine *engine)
{
	struct runner *runner = runner_create(engine);
	int error = runner ? 0 : -errno;

	ASSERT_LOCKED(&engine->lock);
	if (!runner)
		return error;
	set_listening_locked(runner, true);
	error = thread_group_start(&engine->threads, "runner", runner_run, runner);
	if (error) {
		set_listening_locked(runner, false);
		runner_destroy(runner);
		return error;
	}
	LIST_INSERT_HEAD(&engine->runners, runner, link);
	engine->runner_count++;
	return 0;
}

static bool is_stuck_locked(const struct runner *runner)
{
	ASSERT_LOCKED(&runner->engine->lock);
	return runner->stuck && runner->rounds == runner->rounds_seen && !runner->sleeping;
}

/* Has one more runner listen: an existing one if possible, and otherwise a new one. */
static int add_listener_locked(struct engine *engine)
{
	unsigned int limit = engine->max_listeners + SPARE_RUNNERS;
	struct runner *runner;

	ASSERT_LOCKED(&engine->lock);
	if (engine->stopping || engine->listeners >= engine->max_listeners)
		return 0;
	LIST_FOREACH(runner, &engine->runners, link) {
		if (!runner->listening && !is_stuck_locked(runner)) {
			set_listening_locked(runner, true);
			eventfd_write(runner->wake, 1);
			return 0;
		}
		/* A submission can block for as long as its storage is stalled. */
		limit += runner->submitting;
	}
	return engine->runner_count < limit ? start_runner_locked(engine) : -EAGAIN;
}

void engine_add_listener_if_behind(struct engine *engine)
{
	if (engine->listeners >= engine->max_listeners ||
	    poll(&(struct pollfd){ engine->source.fd, POLLIN, 0 }, 1, 0) <= 0)
		return;
	WITH_LOCK(&engine->lock);

	add_listener_locked(engine);
}

void engine_share_load(void)
{
	engine_add_listener_if_behind(runner_current()->engine);
}

void engine_note_quiet(struct runner *runner)
{
	struct engine *engine = runner->engine;

	if (engine->listeners <= 1)
		return;
	WITH_LOCK(&engine->lock);

	if (engine->listeners > 1)
		set_listening_locked(runner, false);
}

bool engine_retire(struct runner *runner)
{
	struct engine *engine = runner->engine;
	WITH_LOCK(&engine->lock);

	if (runner->listening)
		return false;
	LIST_REMOVE(runner, link);
	engine->runner_count--;
	pthread_cond_broadcast(&engine->changed);
	return true;
}

static void stop_locked(struct engine *engine)
{
	struct runner *runner;

	ASSERT_LOCKED(&engine->lock);
	engine->stopping = true;
	LIST_FOREACH(runner, &engine->runners, link) {
		set_listening_locked(runner, false);
		eventfd_write(runner->wake, 1);
	}
}

void engine_note_finished(struct engine *engine)
{
	WITH_LOCK(&engine->lock);

	if (!engine->finished)
		engine->source.finished();
	engine->finished = true;
	stop_locked(engine);
}

void engine_note_woken(struct engine *engine)
{
	if (!engine->watched && !atomic_exchange(&engine->watched, true))
		eventfd_write(engine->watchdog_wake, 1);
}

/*
 * Takes the listener's role from each runner that is awake but has not started a round since the
 * last check, and makes sure that some runner listens. Returns whether the watchdog may sleep.
 */
static bool check_runners_locked(struct engine *engine)
{
	bool at_rest = true, blocked = false;
	struct runner *runner;

	ASSERT_LOCKED(&engine->lock);
	LIST_FOREACH(runner, &engine->runners, link) {
		bool sleeping = runner->sleeping;
		uint64_t rounds = runner->rounds;

		runner->stuck = rounds == runner->rounds_seen && !sleeping;
		at_rest &= rounds == runner->rounds_seen && (sleeping || !runner->listening);
		runner->rounds_seen = rounds;
		blocked |= runner->stuck && runner->submitting;
		if (runner->stuck)
			set_listening_locked(runner, false);
	}
	engine->has_blocked_runner = blocked;
	if (!engine->listeners)
		add_listener_locked(engine);
	return at_rest && (engine->listeners || engine->stopping);
}

/*
 * The watchdog sleeps while the runners do, so an idle mount has no timer ticks. It clears
 * `watched` before each check, so a runner that wakes is either seen awake by the check, or finds
 * `watched` false and wakes the watchdog.
 */
static void run_watchdog(void *argument)
{
	struct engine *engine = argument;
	eventfd_t ignored;
	WITH_LOCK(&engine->lock);

	while (!engine->finished) {
		engine->watched = false;
		if (!check_runners_locked(engine))
			engine->watched = true;
		pthread_mutex_unlock(&engine->lock);
		if (!engine->watched)
			poll(&(struct pollfd){ engine->watchdog_wake, POLLIN, 0 }, 1, -1);
		eventfd_read(engine->watchdog_wake, &ignored);
		sleep_for(WATCH_INTERVAL);
		pthread_mutex_lock(&engine->lock);
	}
}

struct handed_off {
	struct engine *engine;
	void (*run)(void *);
	void *argument;
};

static void run_handed_off(void *argument)
{
	AUTO_FREE struct handed_off *request = argument;
	struct engine *engine = request->engine;

	request->run(request->argument);
	WITH_LOCK(&engine->lock);

	if (!--engine->handed_off)
		pthread_cond_broadcast(&engine->changed);
}

void engine_hand_off(void (*run)(void *), void *argument)
{
	struct handed_off *request = must_alloc(sizeof(*request));
	struct engine *engine = runner_current()->engine;

	*request = (struct handed_off){ engine, run, argument };
	pthread_mutex_lock(&engine->lock);
	engine->handed_off++;
	pthread_mutex_unlock(&engine->lock);
	helpers_start(&engine->handed_off_queue, run_handed_off, request);
}

int engine_start(struct engine_source source, unsigned int max_listeners, struct engine **result)
{
	struct engine *engine = *result = must_alloc(sizeof(*engine));
	int error;

	engine->source = source;
	helper_queue_init(&engine->handed_off_queue, MAX_HANDED_OFF);
	engine->max_listeners = max_listeners;
	engine->watchdog_wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (engine->watchdog_wake < 0)
		return -errno;
	WITH_LOCK(&engine->lock);

	error = add_listener_locked(engine);
	return error ? error
		     : thread_group_start(&engine->threads, "watchdog", run_watchdog, engine);
}

static bool await_quiet_locked(struct engine *engine, nanoseconds deadline)
{
	ASSERT_LOCKED(&engine->lock);
	while ((engine->runner_count || engine->handed_off) &&
	       wait_until(&engine->changed, &engine->lock, deadline))
		;
	return !engine->runner_count && !engine->handed_off;
}

bool engine_drain(struct engine *engine, nanoseconds timeout)
{
	WITH_LOCK(&engine->lock);

	stop_locked(engine);
	if (await_quiet_locked(engine, monotonic_now() + timeout))
		return true;
	if (!engine->finished) {
		engine->stopping = false;
		add_listener_locked(engine);
		engine_note_woken(engine);
	}
	return false;
}

void engine_finish(struct engine *engine)
{
	pthread_mutex_lock(&engine->lock);
	engine->finished = true;
	eventfd_write(engine->watchdog_wake, 1);
	await_quiet_locked(engine, NO_DEADLINE);
	pthread_mutex_unlock(&engine->lock);
	thread_group_wait(&engine->threads);
	helpers_finish();
	close(engine->watchdog_wake);
	free(engine);
}
