/*
 * Copies pages out of a guest for a request that is waiting. The copying is left to a thread of the
 * guest's own, which the request can walk away from if that guest's memory is locked.
 */
#include "guest/internal.h"

#define COPIER_LIFETIME (5 * SECOND)

void copy_free(struct copy *copy)
{
	buffer_put(&copy->buffer);
	free(copy);
}

/* Hold the guest's lock. */
static struct copy *await_copy(struct guest *guest)
{
	nanoseconds deadline = monotonic_now() + COPIER_LIFETIME;

	while (TAILQ_EMPTY(&guest->copies) && guest->view &&
	       wait_until(&guest->copy_wanted, &guest->lock, deadline))
		;
	return TAILQ_FIRST(&guest->copies);
}

static void run_copies(void *argument)
{
	CLEANUP(guest_put) struct guest *guest = argument;
	WITH_LOCK(&guest->lock);

	for (struct copy *copy; (copy = await_copy(guest));) {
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
