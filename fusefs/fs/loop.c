#include "fs/loop.h"

#include <linux/fuse.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/queue.h>

#include "common/blocking.h"
#include "common/budget.h"
#include "common/log.h"
#include "common/thread_group.h"
#include "image/image.h"

/* Above the asynchronous requests that the kernel sends, which can all be stuck on one device. */
#define MOST_THREADS 5120
#define MOST_LISTENERS 8
#define IDLE_LIFETIME (10 * SECOND)

/* Placed so that a write's data starts on a page, as O_DIRECT needs. */
#define REQUEST_OFFSET (BLOCK_BYTES - sizeof(struct fuse_in_header) - sizeof(struct fuse_write_in))
#define BUFFER_BYTES (IMAGE_MOST_BYTES + 2 * BLOCK_BYTES)

/* How many buffers may keep the pages of a large write for the next one. */
#define MOST_WARM_BUFFERS 4

struct worker {
	struct loop *loop;
	char *buffer;
	bool warm;

	/* Under loop->lock; `listening` is changed by others only while this one is parked. */
	bool listening;
	pthread_cond_t called;
	LIST_ENTRY(worker) link;
};

struct loop {
	struct fuse_session *session;
	void (*ended)(void);
	unsigned int most_listeners;
	struct thread_group group;
	atomic_uint warm_buffers;

	pthread_mutex_t lock;
	unsigned int threads;
	unsigned int listeners;	    /* reading a request, or answering one without blocking */
	LIST_HEAD(, worker) parked; /* the latest first, whose memory is still in cache */
	bool over;
};

/* While large writes use this up, further requests stay in the kernel. */
static struct budget write_budget = BUDGET_INITIALIZER(12 * MIB);

static _Thread_local struct worker *current;

static void run_worker(void *argument);

/* Hold loop->lock. */
static int add_listener(struct loop *loop)
{
	struct worker *worker = LIST_FIRST(&loop->parked);
	int error;

	if (worker) {
		LIST_REMOVE(worker, link);
		worker->listening = true;
		pthread_cond_signal(&worker->called);
		loop->listeners++;
		return 0;
	}
	if (loop->threads == MOST_THREADS)
		return -EAGAIN;
	worker = must_alloc(sizeof(*worker));
	worker->loop = loop;
	worker->listening = true;
	worker->buffer = mmap(NULL, BUFFER_BYTES, PROT_READ | PROT_WRITE,
			      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
	error = worker->buffer == MAP_FAILED ? -errno : 0;
	if (!error) {
		madvise(worker->buffer, BUFFER_BYTES, MADV_NOHUGEPAGE);
		error = thread_group_start(&loop->group, "request", run_worker, worker);
		if (error)
			munmap(worker->buffer, BUFFER_BYTES);
	}
	if (error) {
		free(worker);
		return error;
	}
	loop->threads++;
	loop->listeners++;
	return 0;
}

static void stop_listening(void)
{
	struct loop *loop = current->loop;
	WITH_LOCK(&loop->lock);

	current->listening = false;
	if (!--loop->listeners && !loop->over)
		add_listener(loop);
}

static void cool_buffer(struct worker *worker)
{
	madvise(worker->buffer + BLOCK_BYTES, BUFFER_BYTES - BLOCK_BYTES, MADV_DONTNEED);
	worker->loop->warm_buffers -= worker->warm;
	worker->warm = false;
}

/* Returns false when this thread is no longer needed. */
static bool resume_listening(struct worker *worker)
{
	nanoseconds deadline = monotonic_now() + IDLE_LIFETIME;
	struct loop *loop = worker->loop;
	WITH_LOCK(&loop->lock);

	if (loop->listeners < loop->most_listeners) {
		loop->listeners++;
		worker->listening = true;
		return true;
	}
	LIST_INSERT_HEAD(&loop->parked, worker, link);
	while (!worker->listening && !loop->over &&
	       wait_until(&worker->called, &loop->lock, deadline))
		;
	if (!worker->listening) {
		LIST_REMOVE(worker, link);
		loop->threads--;
	}
	return worker->listening;
}

static void process(struct worker *worker, size_t size)
{
	struct fuse_buf request = { .size = size, .mem = worker->buffer + REQUEST_OFFSET };
	CLEANUP(lease_return) struct lease lease = budget_take(&write_budget, size, false);

	blocking_arm(stop_listening);
	/* Only a read can be answered from memory, and it says so itself if it cannot. */
	if (((struct fuse_in_header *)request.mem)->opcode != FUSE_READ)
		about_to_block();
	fuse_session_process_buf(worker->loop->session, &request);
	if (size > BUDGET_FREE_BYTES && !worker->warm) {
		worker->warm = true;
		if (++worker->loop->warm_buffers > MOST_WARM_BUFFERS)
			cool_buffer(worker);
	}
}

static void end_loop(struct loop *loop)
{
	struct worker *worker;
	WITH_LOCK(&loop->lock);

	if (loop->over)
		return;
	loop->over = true;
	LIST_FOREACH(worker, &loop->parked, link)
		pthread_cond_signal(&worker->called);
	loop->ended();
}

static void run_worker(void *argument)
{
	AUTO_FREE struct worker *worker = argument;
	struct loop *loop = worker->loop;

	current = worker;
	do {
		ssize_t size;

		budget_wait(&write_budget);
		size = read(fuse_session_fd(loop->session), worker->buffer + REQUEST_OFFSET,
			    BUFFER_BYTES - REQUEST_OFFSET);
		if (size >= (ssize_t)sizeof(struct fuse_in_header)) {
			process(worker, size);
		} else if (size >= 0 || errno == ENODEV || errno == ECONNABORTED ||
			   errno == EBADF) {
			end_loop(loop);
			break;
		} else if (errno != EINTR && errno != ENOENT) {
			log_once("reading /dev/fuse: %s; trying again", strerror(errno));
			sleep_for(10 * MILLISECOND);
		}
	} while (worker->listening || resume_listening(worker));
	cool_buffer(worker);
	munmap(worker->buffer, BUFFER_BYTES);
}

int loop_start(struct fuse_session *session, void (*ended)(void), struct loop **result)
{
	struct loop *loop = must_alloc(sizeof(*loop));
	cpu_set_t cores;
	int error;

	loop->session = session;
	loop->ended = ended;
	loop->most_listeners = 2;
	if (!sched_getaffinity(0, sizeof(cores), &cores))
		loop->most_listeners = MAX(2, MIN(MOST_LISTENERS, CPU_COUNT(&cores)));
	pthread_mutex_lock(&loop->lock);
	error = add_listener(loop);
	for (unsigned int i = 1; !error && i < loop->most_listeners; i++)
		add_listener(loop);
	pthread_mutex_unlock(&loop->lock);
	if (error)
		free(loop);
	else
		*result = loop;
	return error;
}

void loop_finish(struct loop *loop)
{
	thread_group_wait(&loop->group);
	free(loop);
}
