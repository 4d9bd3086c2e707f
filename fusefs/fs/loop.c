/* Reads requests from /dev/fuse, or recovers them from a dead worker, and dispatches them. */
#include "fs/loop.h"

#include <fcntl.h>
#include <sched.h>
#include <string.h>

#include "common/base/log.h"
#include "engine/engine.h"
#include "fs/replays.h"
#include "fs/request_buffers.h"

/* A request up to this size is moved to a small buffer, which frees the large one for the next. */
#define MAX_COPIED_BYTES (256 * KIB)

/* A larger read or write keeps its runner busy for long enough to call on another. */
#define LARGE_REQUEST_BYTES (16 * BLOCK_BYTES)

#define MAX_LISTENERS 8

/* FUSE_TMPFILE and FUSE_STATX, which older kernel headers lack. */
#define OPCODE_TMPFILE 51
#define OPCODE_STATX 52

struct loop {
	/* Constant. */
	struct fuse_session *session;
	int device;
	bool kernel_resends;
	struct request_buffers *buffers;
	struct engine *engine;

	struct replays replays;

	pthread_mutex_t
		/*
		 * Serialises the taking of requests while `recovering`, and protects `unanswered`.
		 */
		lock;
	/* True as long as repeated requests may still come. */
	atomic_bool recovering;
	struct unanswered_list unanswered;
};

struct request {
	struct loop *loop;
	struct request_buffer *buffer;
	/* It came from the `unanswered` list, and so has a record in the fd store. */
	bool recovered;
	bool deferred;
	struct replay replay;
};

static _Thread_local struct request *current;

uint64_t request_number(void)
{
	return current->buffer->request->unique & ~REQUEST_RESENT;
}

static bool is_repeated(const struct request *request)
{
	return request->recovered || request->buffer->request->unique & REQUEST_RESENT;
}

bool request_is_repeated(void)
{
	return is_repeated(current);
}

bool request_is_statx(void)
{
	return current->buffer->request->opcode == OPCODE_STATX;
}

void request_defer(void)
{
	current->deferred = true;
	if (!current->loop->kernel_resends)
		inflight_keep(current->buffer->request);
}

/*
 * libfuse 3.14 knows neither TMPFILE nor STATX, but they begin like CREATE and GETATTR. This
 * returns a copy that has the older opcode, or NULL for any other request. The original must stay
 * as it is, since the next worker may have to repeat it.
 */
static struct fuse_in_header *disguise(const struct fuse_in_header *header)
{
	struct fuse_in_header *copy;

	if (header->opcode != OPCODE_TMPFILE && header->opcode != OPCODE_STATX)
		return NULL;
	copy = memcpy(must_alloc(header->len), header, header->len);
	copy->opcode = header->opcode == OPCODE_TMPFILE ? FUSE_CREATE : FUSE_GETATTR;
	return copy;
}

static void process(struct request *request)
{
	struct fuse_in_header *header = request->buffer->request;
	AUTO_FREE struct fuse_in_header *disguised = disguise(header);

	fuse_session_process_buf(
		request->loop->session,
		&(struct fuse_buf){ .size = header->len, .mem = disguised ? disguised : header });
	if (request->replay.write)
		replay_end(&request->loop->replays, &request->replay);
	if (request->recovered && !request->deferred)
		inflight_forget(header->unique);
	request_buffer_return(request->loop->buffers, request->buffer);
}

static void process_on_helper(void *argument)
{
	AUTO_FREE struct request *request = current = argument;

	process(request);
	current = NULL;
}

static void dispatch(struct request *request)
{
	const struct fuse_in_header *header = request->buffer->request;
	struct request *copy;

	if (header->opcode == FUSE_READ || header->opcode == FUSE_WRITE) {
		/* fuse_read_in and fuse_write_in have `size` at the same offset. */
		if (((const struct fuse_read_in *)(header + 1))->size > LARGE_REQUEST_BYTES)
			engine_share_load();
		if (header->opcode == FUSE_WRITE)
			replays_await(&request->loop->replays, header);
		process(request);
		return;
	}
	copy = must_alloc(sizeof(*copy));
	*copy = *request;
	engine_hand_off(process_on_helper, copy);
}

/* Loads the next recovered request into the buffer. Returns false if none is left. */
static bool load_unanswered_locked(struct loop *loop, struct request_buffer *buffer)
{
	bool loaded = false;

	ASSERT_LOCKED(&loop->lock);
	while (!loaded && !STAILQ_EMPTY(&loop->unanswered)) {
		AUTO_FREE struct unanswered *entry = STAILQ_FIRST(&loop->unanswered);

		STAILQ_REMOVE_HEAD(&loop->unanswered, link);
		loaded = pread(entry->fd, buffer->request, MAX_REQUEST_BYTES, 0) > 0;
		close(entry->fd);
	}
	return loaded;
}

static enum serve_result receive(struct loop *loop, struct request_buffer *buffer)
{
	ssize_t size;

	/* ENOENT means that the request was interrupted before we could read it. */
	do
		size = read(loop->device, buffer->request, MAX_REQUEST_BYTES);
	while (size < 0 && (errno == EINTR || errno == ENOENT));
	if (size >= (ssize_t)sizeof(struct fuse_in_header))
		return SERVE_DONE;
	if (size >= 0 || errno == ENODEV || errno == ECONNABORTED || errno == EBADF)
		return SERVE_FINISHED;
	if (errno == EAGAIN)
		return SERVE_NOTHING;
	log_once("reading /dev/fuse: %s; trying again", strerror(errno));
	return SERVE_NO_ROOM;
}

/* Unless this returns SERVE_DONE, the request's buffer has been given back. */
static enum serve_result take_request(struct loop *loop, struct request *request)
{
	enum serve_result result = request->recovered ? SERVE_DONE : receive(loop, request->buffer);

	if (result != SERVE_DONE)
		request_buffer_return(loop->buffers, request->buffer);
	else if (request->buffer->request->len <= MAX_COPIED_BYTES)
		request->buffer = request_buffer_move_to_small(loop->buffers, request->buffer);
	return result;
}

/*
 * The kernel queues these separately, and may send them ahead of repeated requests. So they do not
 * show that the repeated ones have ended.
 */
static bool jumps_queue(const struct fuse_in_header *request)
{
	return request->opcode == FUSE_INTERRUPT || request->opcode == FUSE_FORGET ||
	       request->opcode == FUSE_BATCH_FORGET;
}

/*
 * Takes a request during recovery. Repeated requests come before any new one, and they are taken
 * one at a time, so that each repeated write is registered before a later write can look for it.
 */
static enum serve_result take_request_in_order(struct loop *loop, struct request *request)
{
	enum serve_result result;
	WITH_LOCK(&loop->lock);

	request->recovered = load_unanswered_locked(loop, request->buffer);
	result = take_request(loop, request);
	if (result != SERVE_DONE)
		loop->recovering = result == SERVE_NO_ROOM;
	else if (!is_repeated(request))
		loop->recovering = jumps_queue(request->buffer->request);
	else if (request->buffer->request->opcode == FUSE_WRITE)
		replay_begin(&loop->replays, &request->replay, request->buffer->request);
	return result;
}

static enum serve_result serve(void *context)
{
	struct loop *loop = context;
	struct request request = { .loop = loop,
				   .buffer = request_buffer_take_large(loop->buffers) };
	enum serve_result result;

	if (!request.buffer)
		return SERVE_NO_ROOM;
	result = loop->recovering ? take_request_in_order(loop, &request)
				  : take_request(loop, &request);
	if (result == SERVE_DONE)
		dispatch(&request);
	return result;
}

static bool trim(void *loop)
{
	return request_buffers_trim(((struct loop *)loop)->buffers);
}

/*
 * One listener for every two cores: when runners are busy the guests are too, and more runners
 * would only take their cores.
 */
static unsigned int max_listeners(void)
{
	cpu_set_t cores;

	if (sched_getaffinity(0, sizeof(cores), &cores) < 0)
		return 1;
	return MIN(MAX_LISTENERS, howmany(CPU_COUNT(&cores), 2));
}

int loop_start(struct fuse_session *session, void (*ended)(void), struct loop **result)
{
	struct loop *loop = *result = must_alloc(sizeof(*loop));

	loop->session = session;
	loop->device = fuse_session_fd(session);
	loop->kernel_resends = inflight_recover(loop->device, &loop->unanswered);
	loop->recovering = true;
	replays_init(&loop->replays);
	loop->buffers = request_buffers_create();
	if (!loop->buffers || fcntl(loop->device, F_SETFL, O_NONBLOCK) < 0)
		return -errno;
	return engine_start((struct engine_source){ loop->device, serve, trim, ended, loop },
			    max_listeners(), &loop->engine);
}

bool loop_drain(struct loop *loop, nanoseconds timeout)
{
	return engine_drain(loop->engine, timeout);
}

void loop_finish(struct loop *loop)
{
	engine_finish(loop->engine);
	for (struct unanswered *entry; (entry = STAILQ_FIRST(&loop->unanswered)); free(entry)) {
		STAILQ_REMOVE_HEAD(&loop->unanswered, link);
		close(entry->fd);
	}
	request_buffers_destroy(loop->buffers);
	free(loop);
}
