/* Submits and reaps I/O through io_uring, Linux AIO or helper threads. io.h says which and why. */
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include <string.h>

#include "common/base/log.h"
#include "common/proto/channel.h"
#include "engine/internal.h"

#define RING_ENTRIES 256
#define RING_COMPLETIONS 4096

/* Counts against fs.aio-max-nr. With more in flight, helpers do the rest. */
#define AIO_EVENTS 1024

#define HELPERS_PER_QUEUE 6
#define MAX_SUBMITTED_AT_ONCE 32

/*
 * A submission counts as slow, meaning that it has blocked, if it takes longer than SLOW_SUBMISSION
 * plus SUBMISSION_TIME for each request in it.
 */
#define SLOW_SUBMISSION (250 * MICROSECOND)
#define SUBMISSION_TIME (25 * MICROSECOND)
/*
 * After a slow submission, helpers submit for this many times as long as it took. That bounds the
 * fraction of their time that runners lose to blocking.
 */
#define SLOW_FACTOR 50
#define MAX_SLOW_TIME (10 * SECOND)

/* The requests of one io_perform() or io_begin(). */
struct io_batch {
	struct io_queue *queue; /* NULL for a socket's poll */
	aio_context_t aio;	/* where they complete, or 0 */
	/* At least one of them was passed to a helper. */
	bool helped;
	pthread_mutex_t lock;
	struct io_request *requests;
	size_t count, pending;
	struct wait_queue waiters;
};

static _Atomic enum engine_kind kind;

enum engine_kind engine_kind(void)
{
	return kind;
}

const char *engine_kind_name(enum engine_kind which)
{
	static const char *const names[] = { "io_uring", "aio", "threads" };

	return names[which];
}

static bool open_ring(struct io_uring *ring, unsigned int flags)
{
	struct io_uring_params setup = { .flags = IORING_SETUP_CQSIZE | flags,
					 .cq_entries = RING_COMPLETIONS };
	struct io_uring_cqe *completion;

	if (io_uring_queue_init_params(RING_ENTRIES, ring, &setup) < 0)
		return false;
	/* A seccomp filter may allow the one system call and refuse the other. */
	io_uring_prep_nop(io_uring_get_sqe(ring));
	if (io_uring_submit(ring) == 1 && !io_uring_wait_cqe(ring, &completion)) {
		io_uring_cqe_seen(ring, completion);
		return true;
	}
	io_uring_queue_exit(ring);
	return false;
}

void io_open(struct runner *runner)
{
	/* COOP_TASKRUN spares the runner an interrupt for each completion. It needs Linux 5.19. */
	runner->has_ring =
		open_ring(&runner->ring, IORING_SETUP_COOP_TASKRUN) || open_ring(&runner->ring, 0);
	kind = runner->has_ring ? ENGINE_IO_URING : ENGINE_AIO;
	if (syscall(SYS_io_setup, AIO_EVENTS, &runner->aio) < 0) {
		kind = ENGINE_THREADS;
		log_once("cannot set up Linux AIO: %s; each image has at most %d writes in flight",
			 strerror(errno), HELPERS_PER_QUEUE);
	}
	STAILQ_INIT(&runner->unsubmitted);
}

void io_close(struct runner *runner)
{
	if (runner->has_ring)
		io_uring_queue_exit(&runner->ring);
	if (runner->aio)
		syscall(SYS_io_destroy, runner->aio);
}

static void init_submit_queue(struct submit_queue *queue)
{
	*queue = (struct submit_queue){ .lock = PTHREAD_MUTEX_INITIALIZER };
	helper_queue_init(&queue->helpers, HELPERS_PER_QUEUE);
	STAILQ_INIT(&queue->unsubmitted);
}

void io_queue_init(struct io_queue *queue, uint64_t filesystem)
{
	queue->filesystem = filesystem;
	queue->refuses_nowait = queue->is_preallocated = false;
	for (int direction = 0; direction < IO_DIRECTIONS; direction++)
		init_submit_queue(&queue->submit_queues[direction]);
}

/* A request can complete before the helper that submitted it has returned. */
void io_queue_destroy(struct io_queue *queue)
{
	for (int direction = 0; direction < IO_DIRECTIONS; direction++)
		helper_queue_await_idle(&queue->submit_queues[direction].helpers);
}

void io_call(struct io_queue *queue, enum io_direction direction, void (*run)(void *),
	     void *argument)
{
	helpers_call(queue ? &queue->submit_queues[direction].helpers : NULL, run, argument);
}

static struct submit_queue *submit_queue_of(const struct io_request *request)
{
	return &request->batch->queue->submit_queues[request->writes ? IO_WRITES : IO_READS];
}

static void complete(struct io_request *request, ssize_t result)
{
	struct io_batch *batch = request->batch;
	WITH_LOCK(&batch->lock);

	ASSERT(batch->pending);
	request->result = result;
	if (!--batch->pending)
		wait_queue_wake_all(&batch->waiters);
}

/* Does the I/O with a blocking system call. */
static ssize_t perform_here(const struct io_request *request)
{
	struct iovec piece = { request->buffer, request->length };
	off_t offset = (off_t)request->offset;
	WITH_CREDENTIALS(request->credentials);
	ssize_t result = TEMP_FAILURE_RETRY(
		request->writes ? pwritev2(request->fd, &piece, 1, offset, request->flags)
				: pread(request->fd, request->buffer, request->length, offset));

	return result < 0 ? -errno : result;
}

static void note_submission(struct submit_queue *queue, nanoseconds began, size_t count)
{
	nanoseconds now = monotonic_now(), took = now - began;

	if (took > SLOW_SUBMISSION + (nanoseconds)count * SUBMISSION_TIME)
		queue->slow_until = now + MIN(took * SLOW_FACTOR, MAX_SLOW_TIME);
}

static bool is_slow(const struct submit_queue *queue)
{
	return queue->slow_until && monotonic_now() < queue->slow_until;
}

/*
 * Takes up to `max` requests from the head of the list, as long as they have the same file,
 * direction, credentials and AIO context, and so can go into one io_submit().
 */
static size_t take_compatible(struct io_list *list, struct iocb **controls, size_t max)
{
	const struct io_request *first = STAILQ_FIRST(list);
	size_t count = 0;

	for (struct io_request *request;
	     count < max && (request = STAILQ_FIRST(list)) &&
	     submit_queue_of(request) == submit_queue_of(first) &&
	     request->batch->aio == first->batch->aio &&
	     credentials_equal(request->credentials, first->credentials);) {
		STAILQ_REMOVE_HEAD(list, link);
		controls[count++] = &request->control;
	}
	return count;
}

static struct io_request *request_of(struct iocb *control)
{
	return container_of(control, struct io_request, control);
}

/*
 * Returns how many the kernel has accepted. Those may already have completed and been freed, so the
 * caller must not touch them again.
 */
static size_t submit_aio(aio_context_t aio, struct iocb **controls, size_t count)
{
	/* The filesystem allocates blocks during the submission, not when the write completes. */
	WITH_CREDENTIALS(request_of(*controls)->credentials);

	return aio ? MAX(syscall(SYS_io_submit, aio, count, controls), 0) : 0;
}

/*
 * A helper's job: submits a queue's requests until none is left. It does any that Linux AIO turns
 * down with a blocking call, which also yields the true error.
 */
static void run_submitter(void *argument)
{
	struct iocb *controls[MAX_SUBMITTED_AT_ONCE];
	struct submit_queue *queue = argument;
	WITH_LOCK(&queue->lock);

	while (!STAILQ_EMPTY(&queue->unsubmitted)) {
		aio_context_t aio = STAILQ_FIRST(&queue->unsubmitted)->batch->aio;
		size_t count = take_compatible(&queue->unsubmitted, controls,
					       !aio || is_slow(queue) ? 1 : ARRAY_SIZE(controls));
		nanoseconds began = monotonic_now();

		pthread_mutex_unlock(&queue->lock);
		for (size_t i = submit_aio(aio, controls, count); i < count; i++)
			complete(request_of(controls[i]), perform_here(request_of(controls[i])));
		note_submission(queue, began, count);
		pthread_mutex_lock(&queue->lock);
	}
	queue->submitters--;
}

/*
 * Queues a request for helpers to submit. One helper is enough while submitting is quick. Where it
 * blocks or does the I/O itself, each helper carries only one request, so several are started.
 */
static void leave_to_helpers(struct io_request *request)
{
	struct submit_queue *queue = submit_queue_of(request);
	unsigned int wanted = !request->batch->aio || is_slow(queue) ? HELPERS_PER_QUEUE : 1;
	WITH_LOCK(&queue->lock);

	request->batch->helped = true;
	STAILQ_INSERT_TAIL(&queue->unsubmitted, request, link);
	if (queue->submitters < wanted) {
		queue->submitters++;
		helpers_start(&queue->helpers, run_submitter, queue);
	}
}

/*
 * Returns whether the runner may submit the request itself. It may if all of its busy tasks are in
 * the request's domain, so that blocking would hold up nothing unrelated, and there is no recent
 * sign that submitting blocks.
 */
static bool may_submit_here(const struct runner *runner, const struct io_request *request,
			    enum domain domain)
{
	const struct io_queue *queue = request->batch->queue;
	uint64_t key = domain == DOMAIN_FILE ? (uintptr_t)queue : queue->filesystem;

	if (domain == DOMAIN_FILESYSTEM && queue->is_preallocated)
		return !runner->engine->has_blocked_runner;
	return runner->domains[domain].tasks == runner->busy_tasks &&
	       runner->domains[domain].key == key && !is_slow(submit_queue_of(request)) &&
	       !runner->engine->has_blocked_runner;
}

/* Returns NULL if the ring is full, or there is none. */
static struct io_uring_sqe *next_entry(struct runner *runner)
{
	struct io_uring_sqe *entry = runner->has_ring ? io_uring_get_sqe(&runner->ring) : NULL;

	runner->in_ring += entry != NULL;
	return entry;
}

/* Returns false if the request cannot go through the ring. */
static bool add_to_ring(struct runner *runner, struct io_request *request)
{
	struct io_uring_sqe *entry = request->writes || request->batch->queue->refuses_nowait
					     ? NULL
					     : next_entry(runner);

	if (!entry)
		return false;
	io_uring_prep_read(entry, request->fd, request->buffer, request->length, request->offset);
	entry->rw_flags = RWF_NOWAIT;
	io_uring_sqe_set_data(entry, request);
	return true;
}

static void submit_aio_here(struct runner *runner)
{
	struct iocb *controls[MAX_SUBMITTED_AT_ONCE];
	struct submit_queue *queue = submit_queue_of(STAILQ_FIRST(&runner->unsubmitted));
	size_t count = take_compatible(&runner->unsubmitted, controls, ARRAY_SIZE(controls));
	nanoseconds began = monotonic_now();
	size_t taken = submit_aio(runner->aio, controls, count);

	note_submission(queue, began, count);
	while (taken < count)
		leave_to_helpers(request_of(controls[taken++]));
}

void io_submit_all(struct runner *runner)
{
	struct io_list requests = STAILQ_HEAD_INITIALIZER(requests);

	STAILQ_CONCAT(&requests, &runner->unsubmitted);
	for (struct io_request *request; (request = STAILQ_FIRST(&requests));) {
		STAILQ_REMOVE_HEAD(&requests, link);
		if (may_submit_here(runner, request, DOMAIN_FILESYSTEM) &&
		    add_to_ring(runner, request))
			continue;
		if (may_submit_here(runner, request, DOMAIN_FILE))
			STAILQ_INSERT_TAIL(&runner->unsubmitted, request, link);
		else
			leave_to_helpers(request);
	}
	if (STAILQ_EMPTY(&runner->unsubmitted) &&
	    !(runner->in_ring && io_uring_sq_ready(&runner->ring)))
		return;
	runner->submitting = true;
	/* Entries stay in the ring until the kernel has the memory to take them. */
	while (runner->in_ring && io_uring_sq_ready(&runner->ring) &&
	       io_uring_submit(&runner->ring) <= 0) {
		io_reap(runner);
		sleep_for(MILLISECOND);
	}
	while (!STAILQ_EMPTY(&runner->unsubmitted))
		submit_aio_here(runner);
	runner->submitting = false;
}

static void reap_ring(struct runner *runner)
{
	struct io_uring_cqe *completion;

	while (runner->in_ring && !io_uring_peek_cqe(&runner->ring, &completion)) {
		struct io_request *request = io_uring_cqe_get_data(completion);
		struct io_queue *queue = request->batch->queue;
		int result = completion->res;

		io_uring_cqe_seen(&runner->ring, completion);
		runner->in_ring--;
		if (queue && result == -EOPNOTSUPP)
			queue->refuses_nowait = true;
		if (queue && (result == -EAGAIN || result == -EOPNOTSUPP || result == -EINTR))
			leave_to_helpers(request);
		else
			complete(request, result);
	}
}

static void reap_aio(struct runner *runner)
{
	struct io_event events[64];
	long count;

	do {
		count = syscall(SYS_io_getevents, runner->aio, 0, ARRAY_SIZE(events), events,
				&(struct timespec){ 0 });
		for (long i = 0; i < count; i++)
			complete(request_of((struct iocb *)(uintptr_t)events[i].obj),
				 events[i].res);
	} while (count == ARRAY_SIZE(events));
}

void io_reap(struct runner *runner)
{
	if (runner->aio && runner->in_flight > runner->in_ring)
		reap_aio(runner);
	reap_ring(runner);
}

static void prepare(struct io_request *request, struct io_batch *batch, const struct runner *runner)
{
	request->batch = batch;
	request->control = (struct iocb){
		.aio_lio_opcode = request->writes ? IOCB_CMD_PWRITE : IOCB_CMD_PREAD,
		.aio_fildes = request->fd,
		.aio_rw_flags = request->flags,
		.aio_buf = (uintptr_t)request->buffer,
		.aio_nbytes = request->length,
		.aio_offset = (int64_t)request->offset,
		.aio_flags = IOCB_FLAG_RESFD,
		.aio_resfd = runner ? runner->wake : -1,
	};
}

bool io_await(struct io_batch *batch, nanoseconds deadline)
{
	WITH_LOCK(&batch->lock);

	while (batch->pending && wait_queue_wait(&batch->waiters, &batch->lock, deadline))
		;
	return !batch->pending;
}

/* A thread that is not a runner, such as an audit thread, has helpers do its requests. */
static void start_batch(struct io_batch *batch, struct io_queue *queue, struct io_request *requests,
			size_t count)
{
	struct runner *runner = runner_current();

	*batch = (struct io_batch){ .queue = queue,
				    .aio = runner ? runner->aio : 0,
				    .requests = requests,
				    .count = count,
				    .pending = count };
	for (size_t i = 0; i < count; i++) {
		prepare(&requests[i], batch, runner);
		if (runner)
			STAILQ_INSERT_TAIL(&runner->unsubmitted, &requests[i], link);
		else
			leave_to_helpers(&requests[i]);
	}
	if (runner)
		runner->in_flight += count;
}

static void finish_batch(struct io_batch *batch)
{
	struct runner *runner = runner_current();

	io_await(batch, NO_DEADLINE);
	if (runner)
		runner->in_flight -= batch->count;
	/*
	 * A helper's last access to the requests came before their completion, but only the kernel
	 * orders the two. Taking the helper's lock makes that order hold in C's memory model too.
	 */
	if (batch->helped) {
		WITH_LOCK(&submit_queue_of(batch->requests)->lock);
	}
}

/* A thread does a single request itself, and spreads several over helpers by a temporary queue. */
void io_perform(struct io_queue *queue, struct io_request *requests, size_t count)
{
	struct io_queue temporary;
	struct io_batch batch;

	if (runner_current()) {
		start_batch(&batch, queue, requests, count);
		finish_batch(&batch);
	} else if (count == 1) {
		requests->result = perform_here(requests);
	} else {
		io_queue_init(&temporary, 0);
		start_batch(&batch, &temporary, requests, count);
		finish_batch(&batch);
		io_queue_destroy(&temporary);
	}
}

struct io_batch *io_begin(struct io_queue *queue, struct io_request *requests, size_t count)
{
	struct io_batch *batch = must_alloc(sizeof(*batch));

	start_batch(batch, queue, requests, count);
	return batch;
}

void io_end(struct io_batch *batch)
{
	finish_batch(batch);
	free(batch);
}

struct socket_wait {
	int socket;
	short events;
	nanoseconds deadline;
	bool ready;
};

static void poll_socket(void *argument)
{
	struct socket_wait *wait = argument;

	wait->ready = channel_poll(wait->socket, wait->events, wait->deadline);
}

static bool submit_poll(struct runner *runner, struct io_request *request, short events)
{
	struct io_uring_sqe *entry = next_entry(runner);

	if (entry) {
		io_uring_prep_poll_add(entry, request->fd, events);
		io_uring_sqe_set_data(entry, request);
		return true;
	}
	request->control.aio_lio_opcode = IOCB_CMD_POLL;
	request->control.aio_buf = events;
	return submit_aio(runner->aio, &(struct iocb *){ &request->control }, 1);
}

bool task_await_socket(int socket, short events, nanoseconds deadline)
{
	struct socket_wait wait = { socket, events, deadline, false };
	struct runner *runner = runner_current();
	struct io_request request = { .fd = socket };
	struct io_batch batch = { .pending = 1 };

	prepare(&request, &batch, runner);
	if (!runner || !submit_poll(runner, &request, events)) {
		task_call(poll_socket, &wait);
		return wait.ready;
	}
	runner->in_flight++;
	wait.ready = io_await(&batch, deadline);
	if (!wait.ready) {
		/* Shutting the socket down completes the poll, under both io_uring and AIO. */
		shutdown(socket, SHUT_RDWR);
		io_await(&batch, NO_DEADLINE);
	}
	runner->in_flight--;
	return wait.ready;
}
