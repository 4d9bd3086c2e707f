#include "image/ring.h"

#include <liburing.h>

#include "common/log.h"

enum {
	RING_DEPTH = 64,
	KEPT_RINGS = 32,
};

static pthread_mutex_t pool_lock = PTHREAD_MUTEX_INITIALIZER;
static struct io_uring *pool[KEPT_RINGS];
static size_t pooled;
static atomic_bool unavailable;

static struct io_uring *take_ring(void)
{
	struct io_uring *ring = NULL;
	int error;

	pthread_mutex_lock(&pool_lock);
	if (pooled)
		ring = pool[--pooled];
	pthread_mutex_unlock(&pool_lock);
	if (ring || unavailable)
		return ring;
	ring = must_alloc(sizeof(*ring));
	error = io_uring_queue_init(RING_DEPTH, ring, 0);
	if (!error)
		return ring;
	unavailable = error == -ENOSYS || error == -EPERM;
	log_once("io_uring: %s; the scattered parts of a read are read in turn", strerror(-error));
	free(ring);
	return NULL;
}

static void return_ring(struct io_uring *ring, bool reusable)
{
	WITH_LOCK(&pool_lock);

	if (reusable && pooled < KEPT_RINGS) {
		pool[pooled++] = ring;
		return;
	}
	io_uring_queue_exit(ring);
	free(ring);
}

/* Returns how many were submitted. All of those have completed. */
static size_t read_some(struct io_uring *ring, int fd, struct backing_run *runs, size_t count,
			int *error)
{
	int submitted;

	for (size_t i = 0; i < count; i++) {
		struct io_uring_sqe *entry = io_uring_get_sqe(ring);

		io_uring_prep_read(entry, fd, runs[i].buffer, runs[i].length, runs[i].offset);
		io_uring_sqe_set_data64(entry, i);
	}
	submitted = io_uring_submit(ring);
	for (int i = 0; i < submitted; i++) {
		struct io_uring_cqe *completion;

		/* There is no giving up: the kernel would write into memory that has been freed. */
		while (io_uring_wait_cqe(ring, &completion))
			sleep_for(MILLISECOND);
		if (completion->res >= 0)
			runs[io_uring_cqe_get_data64(completion)].got = completion->res;
		else if (completion->res == -EIO)
			*error = -EIO;
		io_uring_cqe_seen(ring, completion);
	}
	return MAX(submitted, 0);
}

int ring_read(int fd, struct backing_run *runs, size_t count)
{
	struct io_uring *ring = take_ring();
	bool reusable = true;
	int error = 0;

	if (!ring)
		return 0;
	for (size_t done = 0; done < count && reusable && !error; done += RING_DEPTH) {
		size_t batch = MIN(RING_DEPTH, count - done);

		reusable = read_some(ring, fd, runs + done, batch, &error) == batch;
	}
	return_ring(ring, reusable);
	return error;
}
