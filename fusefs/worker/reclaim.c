/*
 * Reclaim under memory pressure.
 *
 * The kernel cannot drop this cache as it drops its page cache. Left alone, a shortage would end in
 * swapping or in the OOM killer, perhaps of a guest. So a thread polls the headroom
 * (common/sys/pressure.h) and moves a ceiling that holds the cache below cache_size. What it does
 * depends on the spare memory, which is what is available beyond the reserve:
 *
 *     above reserve / 2     raise the ceiling, once REGROW_DELAY has passed since a shortage
 *     0 to reserve / 2      keep shrinking if already doing so; otherwise hold
 *     below 0               shrink by SHRINK_STEP at a time, evicting the least valuable blocks
 *     below -reserve / 8    shrink by the whole deficit at once, evicting any blocks
 *
 * Stalls reported by the kernel also shrink the cache, by at least a sixteenth.
 *
 * Choosing victims preserves the hit ratio but takes time, so a deep shortage gives that up for
 * speed. The gap between the thresholds for starting and stopping, and the delay, keep the cache
 * from oscillating, at the cost of leaving some memory unused. The thread polls more often as the
 * spare memory falls. It also drives worker/footprint.h.
 */
#include "worker/reclaim.h"

#include "common/base/log.h"
#include "common/base/text.h"
#include "common/stats/counters.h"
#include "common/sys/pressure.h"
#include "worker/footprint.h"

/* The ceiling goes no lower, since freeing so little would not relieve a shortage. */
#define LEAST_CEILING (4 * MIB)

/* Choosing victims takes time, so the headroom is read again after freeing this much. */
#define CAREFUL_STEP (16 * MIB)

/* How long after a shortage the cache starts to grow back. */
#define CALM (5 * SECOND)

struct reclaimer {
	struct cache *cache;
	struct guest_set *guests;
	struct image_set *images;
	pthread_t thread;

	pthread_mutex_t lock;
	pthread_cond_t wake;
	bool stopping;

	/* Only the reclaim thread uses these, so they need no lock. UINT64_MAX means no ceiling. */
	uint64_t ceiling;
	bool yielding; /* set in a shortage, until half a reserve is spare again */
	nanoseconds short_at;
};

/* Lowers the ceiling by one step. Returns false if the cache has nothing left to give up. */
static bool shrink(struct reclaimer *reclaimer, struct headroom headroom)
{
	uint64_t held = MIN(cache_usage(reclaimer->cache).bytes, reclaimer->ceiling),
		 step = CAREFUL_STEP;
	bool urgent = headroom.spare < -headroom.reserve / 8;

	if (urgent)
		step = MAX((uint64_t)-headroom.spare, step);
	else if (headroom.stalling)
		step = MAX(held / 16, step);
	reclaimer->short_at = monotonic_now();
	if (held <= LEAST_CEILING)
		return false;
	if (reclaimer->ceiling == UINT64_MAX) {
		log_info("memory is short, so the cache shrinks from %s", size_rounded(held).text);
		counter_add(COUNTER_CACHE_SHRINKS, 1);
	}
	reclaimer->ceiling = MAX(held - MIN(held, step), LEAST_CEILING);
	cache_set_ceiling(reclaimer->cache, reclaimer->ceiling, urgent);
	image_set_forget_remote_digests(reclaimer->images);
	guest_set_fit(reclaimer->guests);
	return true;
}

/* Raises the ceiling, but leaves half a reserve spare so as not to cause the next shortage. */
static void grow(struct reclaimer *reclaimer, struct headroom headroom)
{
	struct cache_usage usage = cache_usage(reclaimer->cache);
	uint64_t ceiling = usage.bytes + MAX(headroom.spare - headroom.reserve / 2, 0);

	if (ceiling >= usage.size) {
		log_info("there is memory again for a cache of %s", size_rounded(usage.size).text);
		ceiling = UINT64_MAX;
	} else if (ceiling < reclaimer->ceiling + CAREFUL_STEP) {
		return;
	}
	reclaimer->ceiling = ceiling;
	cache_set_ceiling(reclaimer->cache, ceiling, false);
}

/* Shrinks or grows the cache as needed. Returns how long to wait before the next reading. */
static nanoseconds govern(struct reclaimer *reclaimer, struct headroom headroom)
{
	reclaimer->yielding = headroom.spare < (reclaimer->yielding ? headroom.reserve / 2 : 0);
	if (reclaimer->yielding || headroom.stalling) {
		if (shrink(reclaimer, headroom))
			return 0;
		reclaimer->yielding = false;
	} else if (reclaimer->ceiling != UINT64_MAX &&
		   monotonic_now() > reclaimer->short_at + CALM) {
		grow(reclaimer, headroom);
	}
	if (cache_size(reclaimer->cache) <= LEAST_CEILING)
		return SECOND;
	return pressure_interval(headroom.spare + headroom.reserve / 2);
}

/* Sleeps for up to `time`. Returns false if the thread is to stop. */
static bool rest(struct reclaimer *reclaimer, nanoseconds time)
{
	WITH_LOCK(&reclaimer->lock);

	if (!reclaimer->stopping && time)
		wait_until(&reclaimer->wake, &reclaimer->lock, monotonic_now() + time);
	return !reclaimer->stopping;
}

static void *watch(void *argument)
{
	struct reclaimer *reclaimer = argument;
	struct pressure *pressure = pressure_open();
	struct footprint footprint = footprint_open();
	nanoseconds time;

	do {
		nanoseconds soon = footprint_tend(&footprint, reclaimer->cache);

		time = govern(reclaimer, pressure_read(pressure));
		time = MIN(time, soon);
	} while (rest(reclaimer, time));
	close_pointee(&footprint.status);
	pressure_close(pressure);
	return NULL;
}

int reclaim_start(struct cache *cache, struct guest_set *guests, struct image_set *images,
		  struct reclaimer **result)
{
	struct reclaimer *reclaimer = must_alloc(sizeof(*reclaimer));
	int error;

	*reclaimer = (struct reclaimer){
		.cache = cache, .guests = guests, .images = images, .ceiling = UINT64_MAX
	};
	pthread_mutex_init(&reclaimer->lock, NULL);
	error = thread_start(&reclaimer->thread, "reclaim", watch, reclaimer);
	if (error)
		free(reclaimer);
	else
		*result = reclaimer;
	return error;
}

void reclaim_stop(struct reclaimer *reclaimer)
{
	pthread_mutex_lock(&reclaimer->lock);
	reclaimer->stopping = true;
	pthread_cond_signal(&reclaimer->wake);
	pthread_mutex_unlock(&reclaimer->lock);
	pthread_join(reclaimer->thread, NULL);
	free(reclaimer);
}
