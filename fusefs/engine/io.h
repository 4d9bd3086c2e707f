/*
 * Reads and writes of storage, for which a task waits without occupying a thread.
 *
 * Reads go through the runner's io_uring with RWF_NOWAIT. Without that flag the kernel would pass a
 * read that cannot start at once to its small pool of blocking threads, which one stalled image can
 * fill. A read that the ring turns down, as it does all reads on NFS, goes through Linux AIO
 * instead. So does every write, because a dying process waits for its AIO but not for all of its
 * io_uring requests, and no write of a dead worker may land after the next worker has started.
 *
 * Submitting can itself block, on a file's lock or on the filesystem's metadata, and would then
 * stall every task of the runner. So a runner submits only when that could hold up no unrelated
 * request:
 *
 * - through AIO, when all of its busy tasks are for the same file;
 * - through the ring, which waits for no file's lock, when they are all for the same filesystem.
 *
 * Otherwise, and for a file on which submitting has recently been slow, a helper thread submits and
 * the runner still reaps. That costs a thread wake-up, but each file can occupy only a few helpers,
 * so one stalled image does not hold up the others.
 */
#pragma once

#include <linux/aio_abi.h>
#include <sys/queue.h>

#include "engine/credentials.h"

/*
 * Jobs that may occupy at most `limit` helper threads at once; the rest wait their turn. The lock
 * in helpers.c protects it.
 */
struct helper_queue {
	STAILQ_HEAD(, job) waiting;
	unsigned int running, limit;
};

/*
 * The I/O that helpers submit for one direction of one file. Reads and writes are kept apart
 * because one can stall without the other: a frozen filesystem still reads.
 */
struct submit_queue {
	struct helper_queue helpers;
	/* Until then, submitting is taken to block or to do the I/O itself. */
	_Atomic nanoseconds slow_until;

	pthread_mutex_t lock; /* protects the fields below */
	STAILQ_HEAD(io_list, io_request) unsubmitted;
	/* The helper jobs that have been started to empty `unsubmitted`. */
	unsigned int submitters;
};

enum io_direction {
	IO_READS,
	IO_WRITES,
	IO_DIRECTIONS,
};

/* The engine's state for the I/O of one file. */
struct io_queue {
	uint64_t filesystem;
	/*
	 * The file has so few extents that the kernel keeps them in memory. Submitting a read to
	 * the ring then does not block, so a runner does it whatever its other tasks are for.
	 */
	bool is_preallocated;
	/* The file does not support RWF_NOWAIT, so its reads skip the ring. */
	atomic_bool refuses_nowait;
	struct submit_queue submit_queues[IO_DIRECTIONS];
};

/* `filesystem` is any number that is the same for the files of one filesystem. */
void io_queue_init(struct io_queue *queue, uint64_t filesystem);

/* All of the file's I/O must have ended. This may block, so a task must not call it. */
void io_queue_destroy(struct io_queue *queue);

/*
 * Declares that the running task's request is for this file, which lets the runner decide whether
 * it may submit I/O itself. Call it before the request first waits.
 */
void io_queue_enter(const struct io_queue *queue);

struct io_request {
	/* The caller sets these. Unless `fd` has O_DIRECT, submitting does the I/O and blocks. */
	int fd;
	bool writes;
	int flags; /* pwritev2's */
	void *buffer;
	size_t length;
	uint64_t offset;
	struct credentials credentials; /* to submit it with */

	ssize_t result; /* the bytes moved, which may be short, or a negative errno */

	/* Private to the engine. */
	struct io_batch *batch;
	struct iocb control;
	STAILQ_ENTRY(io_request) link;
};

/* Starts all of the requests together, and returns when all have ended. Any thread may call it. */
void io_perform(struct io_queue *queue, struct io_request *requests, size_t count);

/*
 * io_perform() in steps, for a caller that may not want to wait. io_await() returns false at the
 * deadline. The requests and their buffers must stay until io_end(), which waits for all of them,
 * and must be called by the task or thread that began them.
 */
struct io_batch *io_begin(struct io_queue *queue, struct io_request *requests, size_t count);
bool io_await(struct io_batch *batch, nanoseconds deadline);
void io_end(struct io_batch *batch);

/*
 * Like task_call(), for a function that waits for the file's storage, and within the file's limit
 * on helpers. The function must not wait for a task, which may need one of those same few helpers.
 */
void io_call(struct io_queue *queue, enum io_direction direction, void (*run)(void *),
	     void *argument);
