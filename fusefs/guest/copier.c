/*
 * Copies pages out of a guest for a request that is waiting.
 *
 * Reading another process's memory blocks for as long as that memory is locked, and the call has no
 * timeout. So a thread that belongs to the guest does the copying, and the request abandons the job
 * after COPY_TIMEOUT. The guest then counts as stalled, and gets no further jobs until the thread
 * has finished one.
 */
#include "guest/internal.h"

/* The thread ends after it has been idle for this long. */
#define COPIER_LIFETIME (5 * SECOND)

void copy_free(struct copy *copy)
{
	buffer_put(&copy->buffer);
	free(copy);
}

/* Returns the next job, or NULL if the thread should end. */
static struct copy *await_copy_locked(struct guest *guest)
{
	nanoseconds deadline = monotonic_now() + COPIER_LIFETIME;

	ASSERT_LOCKED(&guest->lock);
	while (TAILQ_EMPTY(&guest->copies) && guest->view &&
	       wait_until(&guest->copy_wanted, &guest->lock, deadline))
		;
	return TAILQ_FIRST(&guest->copies);
}

static void run_copies(void *argument)
{
	CLEANUP(guest_put) struct guest *guest = argument;
	WITH_LOCK(&guest->lock);

	for (struct copy *copy; (copy = await_copy_locked(guest));) {
		struct view *view = copy->abandoned ? NULL : view_get(guest);
		nanoseconds began = clock_now(CLOCK_THREAD_CPUTIME_ID);

		TAILQ_REMOVE(&guest->copies, copy, link);
		pthread_mutex_unlock(&guest->lock);
		if (!view || scanner_copy(view->scanner, copy->addresses, copy->count,
					  copy->buffer.bytes, copy->copied))
			memset(copy->copied, 0, sizeof(copy->copied));
		view_put(&view);
		copy->cpu = clock_now(CLOCK_THREAD_CPUTIME_ID) - began;
		pthread_mutex_lock(&guest->lock);
		guest->stalled = false;
		copy->done = true;
		if (copy->abandoned)
			copy_free(copy);
		wait_queue_wake_all(&guest->copy_done);
	}
	guest->copying = false;
}

bool copy_make(struct guest *guest, struct copy *copy)
{
	nanoseconds deadline = monotonic_now() + COPY_TIMEOUT;

	ASSERT(copy->count <= COPY_MAX_PAGES);
	copy->buffer = buffer_get(copy->count * BLOCK_BYTES);
	WITH_LOCK(&guest->lock);

	if (guest->view)
		guest_start_thread(guest, &guest->copying, "copy", run_copies);
	if (!guest->copying || guest->stalled || !copy->buffer.bytes) {
		copy_free(copy);
		return false;
	}
	TAILQ_INSERT_TAIL(&guest->copies, copy, link);
	pthread_cond_signal(&guest->copy_wanted);
	while (!copy->done && wait_queue_wait(&guest->copy_done, &guest->lock, deadline))
		;
	if (!copy->done)
		copy->abandoned = guest->stalled = true;
	return copy->done;
}
