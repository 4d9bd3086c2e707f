/*
 * Assertions, in two strengths.
 *
 * ASSERT() is on in every build. It is for cheap invariants whose breach could give a guest a wrong
 * byte or corrupt memory. Aborting is the safe answer to those: the supervisor replaces a worker
 * that crashes, and the guests only pause. Never assert anything that input from a guest, a peer,
 * storage or an operator can make false, since that would let the input crash the daemon.
 *
 * DEBUG_ASSERT() and the lock assertions are on only with DEBUG_ASSERTIONS, which the sanitizer
 * builds define, so the test suite runs them. They are for checks that cost time on the request
 * path, or whose breach only spoils a figure or a hint.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>

/* Logs the condition with its file and line, and aborts. */
_Noreturn void assertion_failed(const char *condition, const char *file, int line);

#define ASSERT(condition)                             \
	(__builtin_expect(!!(condition), 1) ? (void)0 \
					    : assertion_failed(#condition, __FILE__, __LINE__))

#ifdef DEBUG_ASSERTIONS
#define DEBUG_ASSERT(condition) ASSERT(condition)
#else
#define DEBUG_ASSERT(condition) ((void)sizeof(!(condition)))
#endif

/*
 * POSIX cannot say which thread holds a lock, so these show only that some thread does. That still
 * catches a caller that forgets the lock, in any test where it is not contended at that moment.
 */
bool mutex_is_held(const pthread_mutex_t *mutex);
bool rwlock_is_held(const pthread_rwlock_t *lock);

#define ASSERT_LOCKED(mutex) DEBUG_ASSERT(mutex_is_held(mutex))
#define ASSERT_RWLOCKED(lock) DEBUG_ASSERT(rwlock_is_held(lock))
