/* Wait queues and the mutex that is built on them, for tasks and threads alike. */
#include "engine/internal.h"

/* Lives on the stack of the task or thread that waits. */
struct waiter {
	struct waiter *previous, *next;
	struct task *task; /* or NULL for a thread, which waits on `signal` */
	pthread_cond_t signal;
	bool woken;
};

static void unlink_waiter(struct wait_queue *queue, struct waiter *waiter)
{
	*(waiter->previous ? &waiter->previous->next : &queue->first) = waiter->next;
	*(waiter->next ? &waiter->next->previous : &queue->last) = waiter->previous;
}

/* If this is inlined, gcc 12 warns of a dangling pointer, though a waiter is always unlinked. */
__attribute__((noinline)) static void link_waiter(struct wait_queue *queue, struct waiter *waiter)
{
	waiter->previous = queue->last;
	*(queue->last ? &queue->last->next : &queue->first) = waiter;
	queue->last = waiter;
}

bool wait_queue_wait(struct wait_queue *queue, pthread_mutex_t *mutex, nanoseconds deadline)
{
	struct waiter waiter = { .task = task_current(), .signal = PTHREAD_COND_INITIALIZER };

	ASSERT_LOCKED(mutex);
	link_waiter(queue, &waiter);
	while (!waiter.woken && (deadline == NO_DEADLINE || monotonic_now() < deadline)) {
		if (waiter.task) {
			pthread_mutex_unlock(mutex);
			task_park(deadline);
			pthread_mutex_lock(mutex);
		} else {
			wait_until(&waiter.signal, mutex, deadline);
		}
	}
	if (!waiter.woken)
		unlink_waiter(queue, &waiter);
	return waiter.woken;
}

void wait_queue_wake_one(struct wait_queue *queue)
{
	struct waiter *waiter = queue->first;

	if (!waiter)
		return;
	unlink_waiter(queue, waiter);
	waiter->woken = true;
	if (waiter->task)
		task_wake(waiter->task);
	else
		pthread_cond_signal(&waiter->signal);
}

void wait_queue_wake_all(struct wait_queue *queue)
{
	while (queue->first)
		wait_queue_wake_one(queue);
}

struct task_mutex *task_mutex_lock(struct task_mutex *mutex)
{
	WITH_LOCK(&mutex->guard);

	while (mutex->locked)
		wait_queue_wait(&mutex->waiters, &mutex->guard, NO_DEADLINE);
	mutex->locked = true;
	return mutex;
}

/* Wakes all waiters, since the first may be a task whose runner is stuck. */
void task_mutex_unlock(struct task_mutex *mutex)
{
	WITH_LOCK(&mutex->guard);

	ASSERT(mutex->locked);
	mutex->locked = false;
	wait_queue_wake_all(&mutex->waiters);
}
