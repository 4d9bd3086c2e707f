#include "worker/governor.h"

#include "common/base/log.h"
#include "common/base/text.h"
#include "common/stats/counters.h"
#include "common/sys/pressure.h"
#include "worker/footprint.h"

/* Giving this up would help nobody. */
#define LEAST_CEILING (4 * MIB)

/* Choosing the victims takes time, so memory is looked at again after this much. */
#define CAREFUL_STEP (16 * MIB)

/* How long after a shortage the cache starts to grow back. */
#define CALM (5 * SECOND)

struct governor {
	struct cache *cache;
	struct guest_set *guests;
	struct image_set *images;
	pthread_t thread;

	pthread_mutex_t lock;
	pthread_cond_t wake;
	bool stopping;

	/* The thread's own. */
	uint64_t ceiling;
	bool yielding; /* until half a reserve is spare again */
	nanoseconds short_at;
};

/* Returns false if there is nothing left to give. */
static bool shrink(struct governor *governor, struct headroom headroom)
{
	uint64_t held = MIN(cache_usage(governor->cache).bytes, governor->ceiling),
		 step = CAREFUL_STEP;
	bool urgent = headroom.spare < -headroom.reserve / 8;

	if (urgent)
		step = MAX((uint64_t)-headroom.spare, step);
	else if (headroom.stalling)
		step = MAX(held / 16, step);
	governor->short_at = monotonic_now();
	if (held <= LEAST_CEILING)
		return false;
	if (governor->ceiling == UINT64_MAX) {
		log_info("memory is short, so the cache shrinks from %s", size_rounded(held).text);
		counter_add(COUNTER_CACHE_SHRINKS, 1);
	}
	governor->ceiling = MAX(held - MIN(held, step), LEAST_CEILING);
	cache_set_ceiling(governor->cache, governor->ceiling, urgent);
	image_set_forget_hearsay(governor->images);
	guest_set_fit(governor->guests);
	return true;
}

/* As far as leaves half a reserve spare, so that the cache does not cause the next shortage. */
static void grow(struct governor *governor, struct headroom headroom)
{
	struct cache_usage usage = cache_usage(governor->cache);
	uint64_t ceiling = usage.bytes + MAX(headroom.spare - headroom.reserve / 2, 0);

	if (ceiling >= usage.size) {
		log_info("there is memory again for a cache of %s", size_rounded(usage.size).text);
		ceiling = UINT64_MAX;
	} else if (ceiling < governor->ceiling + CAREFUL_STEP) {
		return;
	}
	governor->ceiling = ceiling;
	cache_set_ceiling(governor->cache, ceiling, false);
}

/* Returns how long to wait before the next look. */
static nanoseconds govern(struct governor *governor, struct headroom headroom)
{
	governor->yielding = headroom.spare < (governor->yielding ? headroom.reserve / 2 : 0);
	if (governor->yielding || headroom.stalling) {
		if (shrink(governor, headroom))
			return 0;
		governor->yielding = false;
	} else if (governor->ceiling != UINT64_MAX && monotonic_now() > governor->short_at + CALM) {
		grow(governor, headroom);
	}
	if (cache_size(governor->cache) <= LEAST_CEILING)
		return SECOND;
	return pressure_interval(headroom.spare + headroom.reserve / 2);
}

static bool rest(struct governor *governor, nanoseconds time)
{
	WITH_LOCK(&governor->lock);

	if (!governor->stopping && time)
		wait_until(&governor->wake, &governor->lock, monotonic_now() + time);
	return !governor->stopping;
}

static void *watch(void *argument)
{
	struct governor *governor = argument;
	struct pressure *pressure = pressure_open();
	struct footprint footprint = footprint_open();
	nanoseconds time;

	do {
		nanoseconds soon = footprint_tend(&footprint, governor->cache);

		time = govern(governor, pressure_read(pressure));
		time = MIN(time, soon);
	} while (rest(governor, time));
	close_pointee(&footprint.status);
	pressure_close(pressure);
	return NULL;
}

int governor_start(struct cache *cache, struct guest_set *guests, struct image_set *images,
		   struct governor **result)
{
	struct governor *governor = must_alloc(sizeof(*governor));
	int error;

	*governor = (struct governor){
		.cache = cache, .guests = guests, .images = images, .ceiling = UINT64_MAX
	};
	pthread_mutex_init(&governor->lock, NULL);
	error = thread_start(&governor->thread, "governor", watch, governor);
	if (error)
		free(governor);
	else
		*result = governor;
	return error;
}

void governor_stop(struct governor *governor)
{
	pthread_mutex_lock(&governor->lock);
	governor->stopping = true;
	pthread_cond_signal(&governor->wake);
	pthread_mutex_unlock(&governor->lock);
	pthread_join(governor->thread, NULL);
	free(governor);
}
