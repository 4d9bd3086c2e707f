/*
 * The maintenance thread, which does the cache's work off the request path: it compresses blocks,
 * compacts the arena, faults in new pages, resizes the tables and updates the quotas.
 */
#include "cache/internal.h"

/*
 * After being woken, the thread stays marked awake for this long and then looks for work again.
 * That spares a stream of requests the cost of waking it each time.
 */
#define BUSY_PAUSE MILLISECOND
#define REBALANCE_INTERVAL (100 * MILLISECOND)
#define TICK SECOND
#define IDLE_TICK (4 * SECOND)

bool cache_tend(struct cache *cache)
{
	bool worked = false;

	for (size_t i = 0; i < cache->shard_count; i++) {
		worked |= compress_some(cache, &cache->shards[i]);
		/*
		 * A thread that lowers the limit fits the arena itself, and may be doing so
		 * urgently.
		 */
		if (arena_is_tight(cache->arena) && !cache->shrinking)
			worked |= fit_arena(cache, false);
	}
	return worked;
}

/* Updates the quotas' targets. Returns whether anything has been read since the last call. */
static bool update_quotas(struct cache *cache)
{
	struct cache_usage usage = cache_usage(cache);

	return quotas_tend(cache->quotas,
			   usage.blocks ? usage.slot_bytes / usage.blocks : BLOCK_BYTES,
			   cache_is_full(cache));
}

/* Sleeps until woken or until the deadline. Returns false if the thread should stop. */
static bool wait_for_work(struct cache *cache, nanoseconds until)
{
	WITH_LOCK(&cache->maintenance.lock);

	while (!cache->maintenance.awake && !cache->maintenance.stopping &&
	       wait_until(&cache->maintenance.wake, &cache->maintenance.lock, until))
		;
	return !cache->maintenance.stopping;
}

static void *run_maintenance(void *argument)
{
	struct cache *cache = argument;
	nanoseconds tick_at = 0, quotas_at = 0, rebalance_at = 0;
	uint64_t idle_ticks = 0;

	while (wait_for_work(cache, tick_at)) {
		nanoseconds now = monotonic_now();
		bool woken;

		if (now >= quotas_at) {
			idle_ticks = update_quotas(cache) ? 0 : idle_ticks + 1;
			arena_unprepare(cache->arena);
			quotas_at = now + TICK;
			tick_at = now + (idle_ticks > 2 ? IDLE_TICK : TICK);
		}
		if (now >= rebalance_at) {
			rebalance(cache);
			rebalance_at = now + REBALANCE_INTERVAL;
		}
		woken = atomic_exchange(&cache->maintenance.awake, true);
		arena_prepare(cache->arena);
		if (cache_tend(cache))
			continue;
		if (woken)
			sleep_for(BUSY_PAUSE);
		cache->maintenance.awake = false;
		if (cache_tend(cache) || arena_wants_preparing(cache->arena))
			cache->maintenance.awake = true;
	}
	arena_unprepare(cache->arena);
	return NULL;
}

int cache_start_maintenance(struct cache *cache)
{
	int error = thread_start(&cache->maintenance.thread, "maintenance", run_maintenance, cache);

	cache->maintenance.started = !error;
	return error;
}

void maintenance_wake(struct cache *cache)
{
	if (cache->maintenance.awake)
		return;
	WITH_LOCK(&cache->maintenance.lock);

	cache->maintenance.awake = true;
	pthread_cond_signal(&cache->maintenance.wake);
}

void maintenance_stop(struct cache *cache)
{
	pthread_mutex_lock(&cache->maintenance.lock);
	cache->maintenance.stopping = true;
	pthread_cond_signal(&cache->maintenance.wake);
	pthread_mutex_unlock(&cache->maintenance.lock);
	if (cache->maintenance.started)
		pthread_join(cache->maintenance.thread, NULL);
	cache->maintenance.started = false;
}
