/* What happens when an assertion fails, and how a lock is seen to be held. */
#include "common/base/assert.h"

#include <stdlib.h>

#include "common/base/log.h"

void assertion_failed(const char *condition, const char *file, int line)
{
	log_error("%s:%d: the assertion '%s' has failed; please report this bug", file, line,
		  condition);
	abort();
}

bool mutex_is_held(const pthread_mutex_t *mutex)
{
	if (pthread_mutex_trylock((pthread_mutex_t *)mutex))
		return true;
	pthread_mutex_unlock((pthread_mutex_t *)mutex);
	return false;
}

bool rwlock_is_held(const pthread_rwlock_t *lock)
{
	if (pthread_rwlock_trywrlock((pthread_rwlock_t *)lock))
		return true;
	pthread_rwlock_unlock((pthread_rwlock_t *)lock);
	return false;
}
