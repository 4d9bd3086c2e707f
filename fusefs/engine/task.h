/*
 * The ways in which a task can wait without blocking its runner; engine.h explains tasks. Ordinary
 * threads may use them too, and then simply block.
 */
#pragma once

#include <sys/queue.h>

#include "common/base/util.h"

/* A condition variable that tasks can wait on. All zeros is an empty one. */
struct wait_queue {
	struct waiter *first, *last;
};

/*
 * Like wait_until(): releases `mutex`, which the caller holds, while it waits. Returns true when
 * woken, and false at the deadline, which may be NO_DEADLINE.
 */
bool wait_queue_wait(struct wait_queue *queue, pthread_mutex_t *mutex, nanoseconds deadline);

/* The caller must hold the mutex that the waiters passed. Waiters are woken in order of arrival. */
void wait_queue_wake_one(struct wait_queue *queue);
void wait_queue_wake_all(struct wait_queue *queue);

/* A mutex that a task may hold while it waits, unlike a pthread mutex. All zeros is unlocked. */
struct task_mutex {
	pthread_mutex_t guard;
	bool locked;
	struct wait_queue waiters;
};

struct task_mutex *task_mutex_lock(struct task_mutex *mutex);
void task_mutex_unlock(struct task_mutex *mutex);

static inline void task_mutex_unlock_pointee(struct task_mutex **mutex)
{
	task_mutex_unlock(*mutex);
}

/* Holds a task mutex until the enclosing scope ends. */
#define WITH_TASK_LOCK(mutex)              \
	CLEANUP(task_mutex_unlock_pointee) \
	struct task_mutex *JOIN(held, __LINE__) = task_mutex_lock(mutex)

/* Runs a function that may block on a helper thread, and waits for it. See also io_call(). */
void task_call(void (*run)(void *), void *argument);

/*
 * Waits for poll() events on a socket. Returns false at the deadline, and may then have shut the
 * socket down to cancel the poll, so the caller must not use it again.
 */
bool task_await_socket(int socket, short events, nanoseconds deadline);

/* Lets other threads, and the runner's other ready tasks, run first. */
void task_yield(void);

/*
 * The backlog holds tasks that have sent their reply, and have only to hash their blocks and offer
 * them to the cache and the index. Nobody waits for a reply from them, so a runner gives them a
 * short time slice at the end of each round. The backlog is bounded: a task that finds it full must
 * drop its work, which costs later hits but keeps latency and memory in check.
 */
enum backlog_worth {
	BACKLOG_OPTIONAL, /* gets little more than the time that requests leave */
	BACKLOG_VALUABLE, /* gets more time as more of it waits, so it is rarely dropped */
};

struct backlog_entry {
	bool admitted;
	enum backlog_worth worth;
	size_t bytes;
};

/*
 * Suspends the task until its turn in the backlog. If the backlog is full, it returns at once with
 * `admitted` false. `bytes` is the memory that the task keeps in use until backlog_leave().
 */
struct backlog_entry backlog_enter(enum backlog_worth worth, size_t bytes);
void backlog_leave(const struct backlog_entry *entry);

/*
 * Suspends the task if the backlog's time slice is over. Call it between the steps of long work in
 * the backlog, so that new requests are not kept waiting.
 */
void backlog_pause(void);
