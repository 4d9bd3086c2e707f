/*
 * Reads and writes of storage, for which a task waits without a thread.
 *
 * Reads go through the runner's io_uring with RWF_NOWAIT. Without that flag the kernel would pass
 * a read that cannot start at once to its small pool of blocking threads, which one stalled image
 * can fill. A read that is turned down, as all are on NFS, goes through Linux AIO instead. So does
 * every write, because a dying process waits for its AIO, and not for all of its io_uring requests:
 * no write of a dead worker may land after the next one has begun.
 *
 * Submitting can still block, on a file's lock or for the filesystem's metadata. So a runner does
 * it itself only while nobody else would be held up: through AIO, when all of its tasks are that
 * file's, and through the ring, which waits for no file's lock, when they are all that
 * filesystem's. Otherwise, and where submitting has lately been slow, it is left to helper threads,
 * of which each file can occupy only a few.
 */
#pragma once

#include <linux/aio_abi.h>
#include <sys/queue.h>

#include "common/base/util.h"

/* Work for helper threads that is limited to a few of them. Under the helpers' lock. */
struct helper_queue {
	STAILQ_HEAD(, job) waiting;
	unsigned int running, limit;
};

/* One direction of a file's I/O. A filesystem that is frozen, for one, still reads. */
struct io_helper_queue {
	struct helper_queue helper_queue;
	_Atomic nanoseconds slow_until; /* submitting takes long, or does the I/O as well */

	pthread_mutex_t lock; /* the rest */
	STAILQ_HEAD(io_list, io_request) unsubmitted;
	unsigned int submitters;
};

enum io_direction {
	IO_READS,
	IO_WRITES,
	IO_DIRECTIONS,
};

/* The I/O of one file. */
struct io_queue {
	uint64_t filesystem;
	atomic_bool refuses_nowait;
	struct io_helper_queue helper_queues[IO_DIRECTIONS];
};

void io_queue_init(struct io_queue *queue, uint64_t filesystem);

/* All of its I/O must have ended. Not for a task. */
void io_queue_destroy(struct io_queue *queue);

/* Says that this task's request is for that file. Call it before the request first waits. */
void io_queue_enter(const struct io_queue *queue);

struct io_request {
	/* The caller's. The descriptor should have O_DIRECT, or submitting does the I/O. */
	int fd;
	bool writes;
	int flags; /* pwritev2's */
	void *buffer;
	size_t length;
	uint64_t offset;

	ssize_t result; /* the bytes, which may be fewer, or a negative errno */

	/* The engine's. */
	struct io_batch *batch;
	struct iocb control;
	STAILQ_ENTRY(io_request) link;
};

/* Has all of them in flight at once, and returns when all have ended. */
void io_perform(struct io_queue *queue, struct io_request *requests, size_t count);

/*
 * Like task_call(), for a function that waits for the file's storage. It must not wait for a task,
 * which may need the same few threads.
 */
void io_call(struct io_queue *queue, enum io_direction direction, void (*run)(void *),
	     void *argument);
