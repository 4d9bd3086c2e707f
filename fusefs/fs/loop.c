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
#define WATCH_INTERVAL (4 * MILLISECOND)

/* How long the last listener polls for the next request. */
#define POLL_TIME (100 * MICROSECOND)

/* What wakes a parked thread. */
enum call {
	CALL_REQUEST, /* one thread, once the device has a request; must be armed each time */
	CALL_SUMMONS, /* one thread, now */
	CALL_STOP,    /* all of them */
};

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
	struct post *post;
};

struct loop {
	/* Constant. */
	struct fuse_session *session;
	int device, wake; /* the event is set while the loop is stopping */
	int calls,
		summons; /* the epoll descriptor that threads are parked on, and an event in it */
	int nudge;	 /* an event for the watcher */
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
	unsigned int threads, parked;
	bool has_device, armed; /* it is in `calls`; and has not gone off since */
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

/* Hold loop->lock, also for the next four. */
static void arm(struct loop *loop)
{
	struct epoll_event event = { .events = EPOLLIN | EPOLLONESHOT, .data.u32 = CALL_REQUEST };

	if (epoll_ctl(loop->calls, loop->has_device ? EPOLL_CTL_MOD : EPOLL_CTL_ADD, loop->device,
		      &event) < 0)
		eventfd_write(loop->summons, 1);
	else
		loop->has_device = loop->armed = true;
}

/* With merely no events asked for, each request would still wake a thread to look for an error. */
static void disarm(struct loop *loop)
{
	if (loop->armed && !epoll_ctl(loop->calls, EPOLL_CTL_DEL, loop->device, NULL))
		loop->has_device = loop->armed = false;
}

static void give_post(struct loop *loop, struct thread *thread)
{
	disarm(loop);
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

/*
 * A parked thread is woken by the kernel, and only if there is a request for it. Until then the
 * post stays empty, and a thread that finishes its own request can take it without being woken at
 * all.
 */
static int add_listener(struct loop *loop)
{
	struct thread *thread;
	int error;

	if (loop->stopping || loop->listeners == loop->most_listeners)
		return 0;
	if (loop->parked) {
		arm(loop);
		if (loop->has_unanswered)
			eventfd_write(loop->summons, 1);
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

static void pass_post_on(void)
{
	struct loop *loop = current->loop;
	WITH_LOCK(&loop->lock);

	take_post(loop, current);
	if (!loop->listeners)
		add_listener(loop);
}

static void cool_place(struct thread *thread)
{
	madvise((char *)thread->request - REQUEST_OFFSET + BLOCK_BYTES, PLACE_BYTES - BLOCK_BYTES,
		MADV_REMOVE);
	thread->loop->warm_places -= thread->warm;
	thread->warm = false;
}

/* The thread that was parked last is woken first, so the others grow old. Returns false if it has.
 */
static bool park(struct loop *loop)
{
	struct epoll_event event;
	int events;

	loop->parked++;
	pthread_mutex_unlock(&loop->lock);
	events = epoll_wait(loop->calls, &event, 1, IDLE_LIFETIME / MILLISECOND);
	pthread_mutex_lock(&loop->lock);
	loop->parked--;
	if (events > 0 && event.data.u32 == CALL_REQUEST)
		loop->armed = false;
	return events;
}

/* Returns false when this thread is no longer needed. */
static bool await_post(struct thread *thread)
{
	struct loop *loop = thread->loop;
	WITH_LOCK(&loop->lock);

	for (bool called = false; !loop->stopping; called = true) {
		if (loop->listeners < (called ? loop->most_listeners : 1)) {
			give_post(loop, thread);
			return true;
		}
		if (!park(loop) && loop->listeners)
			break;
	}
	return false;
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
	loop->stopping = true;
	eventfd_write(loop->wake, 1);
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
static bool look_after(struct loop *loop, bool stuck)
{
	WITH_LOCK(&loop->lock);

	if (stuck && has_backlog(loop))
		add_listener(loop);
	return !loop->over;
}

/* Adds a listener when those there are have been stuck. It sleeps while they do. */
static void watch(void *argument)
{
	struct loop *loop = argument;
	uint64_t seen = 0;
	int events;

	do {
		eventfd_t ignored;

		loop->watched = seen != loop->received || !loop->sleepers;
		seen = loop->received;
		events = poll(&(struct pollfd){ loop->nudge, POLLIN, 0 }, 1,
			      loop->watched || !loop->sleepers ? WATCH_INTERVAL / MILLISECOND : -1);
		if (events > 0)
			eventfd_read(loop->nudge, &ignored);
	} while (look_after(loop, !events && seen == loop->received));
}

static int add_call(const struct loop *loop, int fd, uint32_t events, enum call call)
{
	return checked(epoll_ctl(loop->calls, EPOLL_CTL_ADD, fd,
				 &(struct epoll_event){ .events = events, .data.u32 = call }));
}

static int open_events(struct loop *loop)
{
	if ((loop->calls = epoll_create1(EPOLL_CLOEXEC)) < 0 ||
	    (loop->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0 ||
	    (loop->summons = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0 ||
	    (loop->nudge = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) < 0)
		return -errno;
	return add_call(loop, loop->summons, EPOLLIN | EPOLLET, CALL_SUMMONS)
		       ?: add_call(loop, loop->wake, EPOLLIN, CALL_STOP);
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
	if (!loop->places || fcntl(loop->device, F_SETFL, O_NONBLOCK) < 0)
		return -errno;
	for (size_t i = 0; i < MOST_LISTENERS; i++)
		loop->posts[i].place = loop->places + i * PLACE_BYTES;
	WITH_LOCK(&loop->lock);

	return open_events(loop) ?: add_listener(loop) ?: thread_group_start(&loop->group, "watcher", watch, loop);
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
	close(loop->calls);
	close(loop->summons);
	close(loop->nudge);
	free(loop);
}
