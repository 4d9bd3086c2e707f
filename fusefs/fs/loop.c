#include "fs/loop.h"

#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>

#include "common/blocking.h"
#include "common/budget.h"
#include "common/log.h"
#include "common/spin.h"
#include "common/thread_group.h"

/* Above the asynchronous requests that the kernel sends, which can all be stuck on one device. */
#define MOST_THREADS 5120
#define MOST_LISTENERS 8
#define PLACES (MOST_LISTENERS + MOST_THREADS)
#define IDLE_LIFETIME (10 * SECOND)

/* How many threads may keep the pages of a large write for the next one. */
#define MOST_WARM_PLACES 2

/* After so many requests in a row, a listener looks whether more are waiting. */
#define BUSY_STREAK 8

/* A listener can be held up unawares, by a page of the index. This is how long others then wait. */
#define WATCH_INTERVAL (2 * MILLISECOND)

/* How long the last listener polls for the next request. */
#define POLL_TIME (50 * MICROSECOND)

/* So many requests in a row must have waited alone before the post is left empty for the next. */
#define LONE_STREAK 16

/*
 * A listener's right to read, and the place that it reads into. That stays in memory: if a worker
 * is killed while the kernel has to fault a page in for it, the guest gets EIO.
 */
struct post {
	char *place;
	bool taken, populated;
	struct spin spin;
};

struct thread {
	struct loop *loop;
	size_t number;
	struct fuse_in_header *request; /* its own copy */
	bool warm, repeated, deferred;
	unsigned int streak;

	/* Under loop->lock; others give it a post only while it is parked. */
	struct post *post;
	pthread_cond_t called;
	LIST_ENTRY(thread) link;
};

struct loop {
	/* Constant. */
	struct fuse_session *session;
	int device, wake;  /* the event is set while the loop is stopping */
	int alarms, nudge; /* the watcher's epoll descriptor, and an event in it */
	void (*ended)(void);
	char *places;
	unsigned int most_listeners;
	bool kernel_resends;

	struct thread_group group;
	atomic_uint warm_places;
	_Atomic uint64_t received;
	atomic_uint sleepers; /* listeners that wait for a request */
	atomic_bool watched;

	pthread_mutex_t lock; /* the rest, and changes of the next three */
	atomic_uint listeners;
	atomic_bool stopping, has_unanswered;
	pthread_cond_t changed;
	struct post posts[MOST_LISTENERS];
	bool numbers[MOST_THREADS];
	unsigned int threads, lone_streak;
	atomic_uint waiting;	    /* threads that have passed their post on, and not finished */
	bool post_is_empty;	    /* the watcher hears of the next request */
	LIST_HEAD(, thread) parked; /* the latest first, whose memory is still in cache */
	struct unanswered_list unanswered;
	bool over;
};

/* While large writes use this up, further requests stay in the kernel. */
static struct budget write_budget = BUDGET_INITIALIZER(8 * MIB);

static _Thread_local struct thread *current;

uint64_t request_number(void)
{
	return current->request->unique & ~REQUEST_RESENT;
}

bool request_is_repeated(void)
{
	return current->repeated;
}

void request_defer(void)
{
	current->deferred = true;
	if (!current->loop->kernel_resends)
		desk_keep(current->request);
}

static void run_thread(void *argument);

/* Hold loop->lock, also for the next three. */
static void leave_post_empty(struct loop *loop, bool empty)
{
	struct epoll_event event = { .events = EPOLLONESHOT | (empty ? EPOLLIN : 0) };

	if (loop->post_is_empty != empty)
		epoll_ctl(loop->alarms, EPOLL_CTL_MOD, loop->device, &event);
	loop->post_is_empty = empty;
}

static void give_post(struct loop *loop, struct thread *thread)
{
	leave_post_empty(loop, false);
	for (thread->post = loop->posts; thread->post->taken; thread->post++)
		;
	thread->post->taken = true;
	loop->listeners++;
}

static void take_post(struct loop *loop, struct thread *thread)
{
	thread->post->taken = false;
	thread->post = NULL;
	loop->listeners--;
}

static int add_listener(struct loop *loop)
{
	struct thread *thread = LIST_FIRST(&loop->parked);
	int error;

	if (loop->stopping || loop->listeners == loop->most_listeners)
		return 0;
	if (thread) {
		LIST_REMOVE(thread, link);
		give_post(loop, thread);
		pthread_cond_signal(&thread->called);
		return 0;
	}
	if (loop->threads == MOST_THREADS)
		return -EAGAIN;
	thread = must_alloc(sizeof(*thread));
	thread->loop = loop;
	thread->number = (bool *)memchr(loop->numbers, false, MOST_THREADS) - loop->numbers;
	thread->request = (void *)(loop->places + (MOST_LISTENERS + thread->number) * PLACE_BYTES +
				   REQUEST_OFFSET);
	give_post(loop, thread);
	error = thread_group_start(&loop->group, "request", run_thread, thread);
	if (error) {
		take_post(loop, thread);
		free(thread);
		return error;
	}
	loop->numbers[thread->number] = true;
	loop->threads++;
	return 0;
}

/* While requests come one at a time, waking another thread would only be in this one's way. */
static void pass_post_on(void)
{
	struct loop *loop = current->loop;
	WITH_LOCK(&loop->lock);

	take_post(loop, current);
	loop->lone_streak = loop->waiting++ ? 0 : MIN(loop->lone_streak + 1, LONE_STREAK);
	if (loop->listeners)
		return;
	if (loop->lone_streak == LONE_STREAK)
		leave_post_empty(loop, true);
	else
		add_listener(loop);
}

static void cool_place(struct thread *thread)
{
	madvise((char *)thread->request - REQUEST_OFFSET + BLOCK_BYTES, PLACE_BYTES - BLOCK_BYTES,
		MADV_REMOVE);
	thread->loop->warm_places -= thread->warm;
	thread->warm = false;
}

/* Returns false when this thread is no longer needed. */
static bool await_post(struct thread *thread)
{
	nanoseconds deadline = monotonic_now() + IDLE_LIFETIME;
	struct loop *loop = thread->loop;
	WITH_LOCK(&loop->lock);

	if (!loop->listeners && !loop->stopping) {
		give_post(loop, thread);
		return true;
	}
	LIST_INSERT_HEAD(&loop->parked, thread, link);
	while (!thread->post && !loop->stopping &&
	       wait_until(&thread->called, &loop->lock, deadline))
		;
	if (!thread->post)
		LIST_REMOVE(thread, link);
	return thread->post;
}

static bool has_backlog(const struct loop *loop)
{
	return poll(&(struct pollfd){ loop->device, POLLIN, 0 }, 1, 0) > 0;
}

static void call_for_help(struct loop *loop)
{
	if (loop->listeners == loop->most_listeners || loop->sleepers || !has_backlog(loop))
		return;
	WITH_LOCK(&loop->lock);

	add_listener(loop);
}

static void process(struct thread *thread)
{
	struct fuse_buf request = { .size = thread->request->len, .mem = thread->request };
	CLEANUP(lease_return) struct lease lease = budget_take(&write_budget, request.size, false);

	thread->deferred = false;
	blocking_arm(pass_post_on);
	/* Only a read can be answered from memory, and it says so itself if it cannot. */
	if (thread->request->opcode != FUSE_READ)
		about_to_block();
	else if (++thread->streak % BUSY_STREAK == 0 ||
		 ((const struct fuse_read_in *)(thread->request + 1))->size > 16 * BLOCK_BYTES)
		call_for_help(thread->loop);
	fuse_session_process_buf(thread->loop->session, &request);
	blocking_arm(NULL);
	if (!thread->post)
		thread->loop->waiting--;
	if (request.size > BUDGET_FREE_BYTES && !thread->warm) {
		thread->warm = true;
		if (++thread->loop->warm_places > MOST_WARM_PLACES)
			cool_place(thread);
	}
}

static void process_unanswered(struct thread *thread)
{
	struct loop *loop = thread->loop;
	AUTO_FREE struct unanswered *entry = NULL;
	bool whole;

	pthread_mutex_lock(&loop->lock);
	entry = STAILQ_FIRST(&loop->unanswered);
	if (entry)
		STAILQ_REMOVE_HEAD(&loop->unanswered, link);
	loop->has_unanswered = !STAILQ_EMPTY(&loop->unanswered);
	pthread_mutex_unlock(&loop->lock);
	if (!entry)
		return;
	whole = pread(entry->fd, thread->request, PLACE_BYTES - REQUEST_OFFSET, 0) > 0;
	close(entry->fd);
	thread->repeated = true;
	if (whole)
		process(thread);
	if (whole && !thread->deferred)
		desk_forget(entry->unique);
}

/* Hold loop->lock. */
static void stop(struct loop *loop)
{
	struct thread *thread;

	loop->stopping = true;
	eventfd_write(loop->wake, 1);
	LIST_FOREACH(thread, &loop->parked, link)
		pthread_cond_signal(&thread->called);
}

static void end(struct loop *loop)
{
	WITH_LOCK(&loop->lock);

	if (!loop->over)
		loop->ended();
	loop->over = true;
	stop(loop);
}

/* Nothing is waiting. Of several listeners, one is enough to wait for more. */
static void rest(struct thread *thread)
{
	struct loop *loop = thread->loop;
	struct pollfd events[] = { { loop->device, POLLIN, 0 }, { loop->wake, POLLIN, 0 } };

	thread->streak = 0;
	if (loop->listeners > 1) {
		WITH_LOCK(&loop->lock);

		if (loop->listeners > 1) {
			take_post(loop, thread);
			return;
		}
	}
	if (spin_again(&thread->post->spin, POLL_TIME))
		return;
	loop->sleepers++;
	poll(events, ARRAY_SIZE(events), -1);
	loop->sleepers--;
	if (!loop->watched)
		eventfd_write(loop->nudge, 1);
}

static void listen_once(struct thread *thread)
{
	struct loop *loop = thread->loop;
	struct post *post = thread->post;
	ssize_t size;

	if (!post->populated)
		memset(post->place, 0, PLACE_BYTES);
	post->populated = true;
	size = read(loop->device, post->place + REQUEST_OFFSET, PLACE_BYTES - REQUEST_OFFSET);
	if (size >= (ssize_t)sizeof(struct fuse_in_header)) {
		bump(&loop->received, 1);
		spin_succeed(&post->spin);
		memcpy(thread->request, post->place + REQUEST_OFFSET, size);
		thread->repeated = thread->request->unique & REQUEST_RESENT;
		process(thread);
	} else if (size >= 0 || errno == ENODEV || errno == ECONNABORTED || errno == EBADF) {
		end(loop);
	} else if (errno == EAGAIN) {
		rest(thread);
	} else if (errno != EINTR && errno != ENOENT) {
		log_once("reading /dev/fuse: %s; trying again", strerror(errno));
		sleep_for(10 * MILLISECOND);
	}
}

static void run_thread(void *argument)
{
	AUTO_FREE struct thread *thread = argument;
	struct loop *loop = thread->loop;

	current = thread;
	while (!loop->stopping && (thread->post || await_post(thread))) {
		budget_wait(&write_budget);
		if (loop->has_unanswered)
			process_unanswered(thread);
		else
			listen_once(thread);
	}
	madvise((char *)thread->request - REQUEST_OFFSET, PLACE_BYTES, MADV_REMOVE);
	loop->warm_places -= thread->warm;
	WITH_LOCK(&loop->lock);

	if (thread->post)
		take_post(loop, thread);
	loop->numbers[thread->number] = false;
	loop->threads--;
	if (!loop->listeners)
		add_listener(loop);
	pthread_cond_broadcast(&loop->changed);
}

/* Returns false at the end. */
static bool look_after(struct loop *loop, bool alarmed, bool stuck)
{
	WITH_LOCK(&loop->lock);

	/* The alarm may have gone off for a request that a listener has taken since. */
	if (alarmed && !loop->listeners) {
		loop->lone_streak = 0;
		loop->post_is_empty = false;
		add_listener(loop);
	} else if (stuck && has_backlog(loop)) {
		add_listener(loop);
	}
	return !loop->over;
}

/* Adds a listener when there is none, or those there are have been stuck. It sleeps while they do.
 */
static void watch(void *argument)
{
	struct loop *loop = argument;
	struct epoll_event event;
	uint64_t seen = 0;
	int events = 0;

	do {
		eventfd_t ignored;

		loop->watched = seen != loop->received || !loop->sleepers;
		seen = loop->received;
		events = epoll_wait(loop->alarms, &event, 1,
				    loop->watched || !loop->sleepers ? WATCH_INTERVAL / MILLISECOND
								     : -1);
		if (events > 0 && event.data.u32)
			eventfd_read(loop->nudge, &ignored);
	} while (
		look_after(loop, events > 0 && !event.data.u32, !events && seen == loop->received));
}

static int open_alarms(struct loop *loop)
{
	struct epoll_event device = { .events = EPOLLONESHOT },
			   nudge = { .events = EPOLLIN, .data.u32 = 1 };

	loop->alarms = epoll_create1(EPOLL_CLOEXEC);
	loop->nudge = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	return checked(epoll_ctl(loop->alarms, EPOLL_CTL_ADD, loop->device, &device))
		       ?: checked(epoll_ctl(loop->alarms, EPOLL_CTL_ADD, loop->nudge, &nudge));
}

int loop_start(struct fuse_session *session, void (*ended)(void), struct loop **result)
{
	struct loop *loop = must_alloc(sizeof(*loop));
	cpu_set_t cores;

	*result = loop;
	loop->session = session;
	loop->device = fuse_session_fd(session);
	loop->ended = ended;
	loop->most_listeners = 2;
	if (!sched_getaffinity(0, sizeof(cores), &cores))
		loop->most_listeners = MAX(2, MIN(MOST_LISTENERS, CPU_COUNT(&cores)));
	loop->kernel_resends = desk_recover(loop->device, &loop->unanswered);
	loop->has_unanswered = !STAILQ_EMPTY(&loop->unanswered);
	loop->places = desk_create(PLACES);
	loop->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (!loop->places || loop->wake < 0 || fcntl(loop->device, F_SETFL, O_NONBLOCK) < 0)
		return -errno;
	for (size_t i = 0; i < MOST_LISTENERS; i++)
		loop->posts[i].place = loop->places + i * PLACE_BYTES;
	WITH_LOCK(&loop->lock);

	return open_alarms(loop) ?: add_listener(loop) ?: thread_group_start(&loop->group, "watcher", watch, loop);
}

bool loop_drain(struct loop *loop, nanoseconds patience)
{
	nanoseconds deadline = monotonic_now() + patience;
	eventfd_t ignored;
	WITH_LOCK(&loop->lock);

	stop(loop);
	while (loop->threads && wait_until(&loop->changed, &loop->lock, deadline))
		;
	if (!loop->threads || loop->over)
		return !loop->threads;
	eventfd_read(loop->wake, &ignored);
	loop->stopping = false;
	add_listener(loop);
	return false;
}

void loop_finish(struct loop *loop)
{
	pthread_mutex_lock(&loop->lock);
	loop->over = true;
	eventfd_write(loop->nudge, 1);
	pthread_mutex_unlock(&loop->lock);
	thread_group_wait(&loop->group);
	for (struct unanswered *entry; (entry = STAILQ_FIRST(&loop->unanswered)); free(entry)) {
		STAILQ_REMOVE_HEAD(&loop->unanswered, link);
		close(entry->fd);
	}
	desk_destroy(loop->places, PLACES);
	close(loop->wake);
	close(loop->alarms);
	close(loop->nudge);
	free(loop);
}
