/*
 * Small tools that every file uses: cleanup at scope exit, clocks, allocation that cannot fail, and
 * helpers for threads and paths.
 */
#pragma once

#include <errno.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/param.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include "common/base/assert.h"

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))
#define container_of(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))
#define PRINTF_LIKE(text, first) __attribute__((format(printf, text, first)))

/*
 * The C library's MIN() and MAX() evaluate the chosen argument twice, so an atomic or a clock could
 * change after the comparison and exceed the bound. These evaluate each argument once. With
 * constant arguments they are still constant expressions.
 */
#undef MIN
#undef MAX
#define MIN(a, b) PICK(a, <, b, __COUNTER__)
#define MAX(a, b) PICK(a, >, b, __COUNTER__)
#define PICK(a, beats, b, serial) PICK_NUMBERED(a, beats, b, serial)
#define PICK_NUMBERED(a, beats, b, n)                                                          \
	__builtin_choose_expr(IS_CONSTANT((a)beats(b)), (a)beats(b) ? (a) : (b), ({            \
				      __typeof__(1 ? (a) : (b)) left##n = (a), right##n = (b); \
				      left##n beats right##n ? left##n : right##n;             \
			      }))

/*
 * Tells whether `x` is a constant expression. Only then is the second operand a null pointer
 * constant, which gives the conditional the type of its third operand.
 */
#define IS_CONSTANT(x) _Generic(1 ? (void *)(0L * (x)) : (int *)0, int * : 1, default : 0)

#define KIB ((uint64_t)1 << 10)
#define MIB ((uint64_t)1 << 20)
#define GIB ((uint64_t)1 << 30)

typedef int64_t nanoseconds;
#define MICROSECOND ((nanoseconds)1000)
#define MILLISECOND (1000 * MICROSECOND)
#define SECOND (1000 * MILLISECOND)
#define NO_DEADLINE INT64_MAX

static inline void free_pointee(void *pointer)
{
	free(*(void **)pointer);
}

static inline void close_pointee(const int *fd)
{
	if (*fd >= 0)
		close(*fd);
}

static inline void unlock_pointee(pthread_mutex_t **mutex)
{
	pthread_mutex_unlock(*mutex);
}

static inline pthread_mutex_t *lock_and_return(pthread_mutex_t *mutex)
{
	pthread_mutex_lock(mutex);
	return mutex;
}

/* A variable declared with one of these is released when it goes out of scope. */
#define CLEANUP(function) __attribute__((cleanup(function), unused))
#define AUTO_FREE CLEANUP(free_pointee)
#define AUTO_CLOSE CLEANUP(close_pointee)

#define JOIN_TOKENS(left, right) left##right
#define JOIN(left, right) JOIN_TOKENS(left, right)
/* Holds a mutex until the enclosing scope ends. */
#define WITH_LOCK(mutex)        \
	CLEANUP(unlock_pointee) \
	pthread_mutex_t *JOIN(held, __LINE__) = lock_and_return(mutex)

static inline void unlock_rwlock_pointee(pthread_rwlock_t **lock)
{
	pthread_rwlock_unlock(*lock);
}

#define WITH_RWLOCK(take, lock) \
	CLEANUP(unlock_rwlock_pointee) pthread_rwlock_t *JOIN(held, __LINE__) = (take(lock), lock)
#define WITH_READ_LOCK(lock) WITH_RWLOCK(pthread_rwlock_rdlock, lock)
#define WITH_WRITE_LOCK(lock) WITH_RWLOCK(pthread_rwlock_wrlock, lock)

/* Turns a system call's -1 into a negative errno. */
static inline int checked(int result)
{
	return result < 0 ? -errno : result;
}

/* Moves a descriptor out of an AUTO_CLOSE variable. */
static inline int take_fd(int *fd)
{
	int taken = *fd;

	*fd = -1;
	return taken;
}

/* Adds to a statistics counter, without ordering any other access to memory. */
static inline void bump(_Atomic uint64_t *counter, uint64_t amount)
{
	atomic_fetch_add_explicit(counter, amount, memory_order_relaxed);
}

static inline nanoseconds statx_time(struct statx_timestamp time)
{
	return (nanoseconds)((uint64_t)time.tv_sec * SECOND + time.tv_nsec);
}

nanoseconds clock_now(clockid_t clock);
void sleep_for(nanoseconds duration);

static inline nanoseconds monotonic_now(void)
{
	return clock_now(CLOCK_MONOTONIC);
}

/* Waits until signalled (true) or until a monotonic_now() deadline (false). */
bool wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, nanoseconds deadline);

/*
 * These abort if there is no memory. Use them for small bookkeeping, whose failure leaves no sound
 * way to go on. must_alloc() returns zeroed memory.
 */
void *must_alloc(size_t size) __attribute__((returns_nonnull));
void *must_realloc(void *memory, size_t size) __attribute__((returns_nonnull));
char *must_vformat(const char *format, va_list arguments) PRINTF_LIKE(1, 0)
	__attribute__((returns_nonnull));
char *must_format(const char *format, ...) PRINTF_LIKE(1, 2) __attribute__((returns_nonnull));

/*
 * Starts a named thread with all signals blocked except SIGSEGV and SIGBUS. If `thread` is NULL,
 * the thread is detached.
 */
int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);

uint64_t random_seed(void);

/* Works like mkdir -p. `mode` applies to the last directory only. */
int make_directories(const char *path, mode_t mode);

/*
 * Returns the part of `path` below `directory`, "" if they are equal, or NULL if it is outside.
 * Both must be canonical.
 */
const char *path_below(const char *path, const char *directory);

/* The /proc/self/fd path of a descriptor. It names that exact inode, even a symbolic link. */
struct fd_path {
	char text[32];
};
struct fd_path fd_path(int fd);

/* Opens the inode behind `fd` again. Returns the new descriptor or a negative errno. */
int reopen(int fd, int flags);

/*
 * Returns an O_PATH descriptor of `path` under `directory`, of any length. No symbolic link and no
 * ".." is followed, so the result is inside `directory`; a final link is opened as itself.
 */
int open_beneath(int directory, const char *path);
