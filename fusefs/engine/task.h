/* Waiting without holding a runner. On any other thread, all of these simply block. */
#pragma once

#include <sys/queue.h>

#include "common/base/util.h"

/* A condition variable that tasks can wait on. All zeros is an empty one. */
struct wait_queue {
	struct waiter *first, *last;
};

/* Like wait_until(): returns false at the deadline, which may be NO_DEADLINE. */
bool wait_queue_wait(struct wait_queue *queue, pthread_mutex_t *mutex, nanoseconds deadline);

/* Hold the waiters' mutex. */
void wait_queue_wake_one(struct wait_queue *queue);
void wait_queue_wake_all(struct wait_queue *queue);

/* A mutex that may be held across a wait. All zeros is an unlocked one. */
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

#define WITH_TASK_LOCK(mutex)              \
	CLEANUP(task_mutex_unlock_pointee) \
	struct task_mutex *JOIN(held, __LINE__) = task_mutex_lock(mutex)

/* Runs a function that may block on a helper thread, and waits for it. See also io_call(). */
void task_call(void (*run)(void *), void *argument);

/* Waits for poll() events on a socket. At the deadline it shuts the socket down, and is false. */
bool task_await_socket(int socket, short events, nanoseconds deadline);

/* Lets whatever else is ready run first. */
void task_yield(void);

/*
 * The backlog holds tasks that have replied, and have only the cache left to teach. They run when
 * their runner has done all else that is ready. Entering waits for that turn. If the backlog is
 * full, the task is not admitted and must drop its work.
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

/* `bytes` is the memory that the task keeps in use meanwhile. */
struct backlog_entry backlog_enter(enum backlog_worth worth, size_t bytes);
void backlog_leave(const struct backlog_entry *entry);

/* Call between the steps of long work in the backlog, so that new requests are not kept waiting. */
void backlog_pause(void);
