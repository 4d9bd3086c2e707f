/* The engine, with an eventfd in place of /dev/fuse: each unit of its count is one request. */
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include "engine/engine.h"
#include "engine/task.h"
#include "tests/unit/unit.h"

static int requests;
static void (*handle)(void);
static atomic_int begun, ended, succeeded;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct wait_queue gate;
static bool is_open;

static enum serve_result serve(void *unused)
{
	eventfd_t one;

	(void)unused;
	if (eventfd_read(requests, &one) < 0)
		return SERVE_NOTHING;
	begun++;
	handle();
	ended++;
	return SERVE_DONE;
}

static bool trim_nothing(void *unused)
{
	(void)unused;
	return false;
}

static void await_count(const atomic_int *counter, int count)
{
	nanoseconds deadline = monotonic_now() + 60 * SECOND;

	while (*counter < count && monotonic_now() < deadline)
		sleep_for(MILLISECOND);
	assert_int_equal(*counter, count);
}

static struct engine *start(void (*handler)(void), int count)
{
	struct engine *engine;

	requests = eventfd(count, EFD_SEMAPHORE | EFD_NONBLOCK);
	handle = handler;
	begun = ended = succeeded = 0;
	is_open = false;
	assert_int_equal(
		engine_start((struct engine_source){ requests, serve, trim_nothing, NULL, NULL }, 4,
			     &engine),
		0);
	await_count(&begun, count);
	return engine;
}

static void finish(struct engine *engine)
{
	assert_true(engine_drain(engine, 60 * SECOND));
	engine_finish(engine);
	close(requests);
	assert_int_equal(ended, begun);
}

static void open_gate(void)
{
	WITH_LOCK(&lock);

	is_open = true;
	wait_queue_wake_all(&gate);
}

static void wait_at_gate(void)
{
	WITH_LOCK(&lock);

	while (!is_open)
		wait_queue_wait(&gate, &lock, NO_DEADLINE);
}

static void a_drain_that_fails_leaves_it_serving(void **state)
{
	struct engine *engine = start(wait_at_gate, 100);

	(void)state;
	assert_false(engine_drain(engine, 20 * MILLISECOND));
	eventfd_write(requests, 1);
	await_count(&begun, 101);
	assert_int_equal(ended, 0);
	open_gate();
	finish(engine);
}

static void wait_in_vain(void)
{
	nanoseconds deadline = monotonic_now() + (20 - begun % 20) * MILLISECOND;
	int ends[2];
	bool woken;

	pthread_mutex_lock(&lock);
	woken = wait_queue_wait(&gate, &lock, deadline);
	pthread_mutex_unlock(&lock);
	if (woken || monotonic_now() < deadline || socketpair(AF_UNIX, SOCK_STREAM, 0, ends) < 0)
		return;
	succeeded += task_await_socket(ends[0], POLLOUT, NO_DEADLINE) &&
		     !task_await_socket(ends[0], POLLIN, monotonic_now() + MILLISECOND);
	close(ends[0]);
	close(ends[1]);
}

static void waits_end_at_their_deadlines(void **state)
{
	(void)state;
	finish(start(wait_in_vain, 50));
	assert_int_equal(succeeded, 50);
}

static atomic_int refused;

static void occupy_backlog(void)
{
	CLEANUP(backlog_leave)
	struct backlog_entry entry = backlog_enter(BACKLOG_OPTIONAL, 4 * MIB);

	if (entry.admitted) {
		succeeded++;
		wait_at_gate();
	} else {
		refused++;
	}
}

static void a_full_backlog_refuses_at_once(void **state)
{
	struct engine *engine = start(occupy_backlog, 100);
	nanoseconds deadline = monotonic_now() + 60 * SECOND;

	(void)state;
	while (succeeded + refused < 100 && monotonic_now() < deadline)
		sleep_for(MILLISECOND);
	/* Each runner's backlog admits two requests, and there are at most six runners. */
	assert_in_range(succeeded, 2, 12);
	assert_int_equal(succeeded + refused, 100);
	open_gate();
	finish(engine);
}

static struct task_mutex mutex;
static int protected_count;

static void work_briefly(void *unused)
{
	(void)unused;
}

/* Keeps its runner busy, so that other runners join in, and waits while it holds the mutex. */
static void count_under_mutex(void)
{
	engine_share_load();
	WITH_TASK_LOCK(&mutex);
	int count = protected_count;

	task_call(work_briefly, NULL);
	protected_count = count + 1;
}

static void tasks_of_several_runners_exclude_each_other(void **state)
{
	(void)state;
	finish(start(count_under_mutex, 200));
	assert_int_equal(protected_count, 200);
}

/* The first request blocks its runner, as a page of the index on a stalled disk would. */
static void block_the_first(void)
{
	static atomic_bool has_blocked;

	if (!atomic_exchange(&has_blocked, true))
		await_count(&ended, 1);
}

static void a_blocked_runner_is_replaced(void **state)
{
	struct engine *engine = start(block_the_first, 1);

	(void)state;
	eventfd_write(requests, 1);
	await_count(&ended, 2);
	finish(engine);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_drain_that_fails_leaves_it_serving),
		cmocka_unit_test(waits_end_at_their_deadlines),
		cmocka_unit_test(a_full_backlog_refuses_at_once),
		cmocka_unit_test(tasks_of_several_runners_exclude_each_other),
		cmocka_unit_test(a_blocked_runner_is_replaced),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
