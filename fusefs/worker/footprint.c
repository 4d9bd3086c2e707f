/* Measures the worker's memory outside the cache, and charges the excess to the cache. */
#include "worker/footprint.h"

#include <fcntl.h>
#include <malloc.h>

#include "common/stats/counters.h"

/*
 * How much the worker may use outside the cache. The rest of the 32 MiB is for the supervisor, and
 * for growth between two measurements. Sanitizers use far more, so their builds have no limit.
 */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define ALLOWANCE INT64_MAX
#else
#define ALLOWANCE (16 * (int64_t)MIB)
#endif

#define BUSY_INTERVAL (50 * MILLISECOND)

struct footprint footprint_open(void)
{
	return (struct footprint){ .status = open("/proc/self/status", O_RDONLY | O_CLOEXEC) };
}

static int64_t field(const char *text, const char *name)
{
	const char *found = strstr(text, name);

	return found ? strtoll(found + strlen(name), NULL, 10) * (int64_t)KIB : 0;
}

/*
 * Returns the memory that the cache does not account for, less the allowance. The cache's memfd
 * usage is read before and after the kernel's count, and the larger is used, so that a cache that
 * changes size meanwhile is not mistaken for overhead.
 */
static uint64_t measure_excess(const struct footprint *footprint, struct cache *cache)
{
	struct cache_usage usage = cache_usage(cache);
	char text[4096] = "";
	int64_t other;

	if (pread(footprint->status, text, sizeof(text) - 1, 0) < 0)
		return 0;
	other = field(text, "RssAnon:") + field(text, "VmPTE:") -
		(int64_t)(usage.bytes - usage.memfd_bytes) +
		MAX(field(text, "RssShmem:") -
			    (int64_t)MAX(usage.memfd_bytes, cache_usage(cache).memfd_bytes),
		    0);
	return other > ALLOWANCE ? roundup(other - ALLOWANCE, MIB) : 0;
}

nanoseconds footprint_tend(struct footprint *footprint, struct cache *cache)
{
	uint64_t traffic =
			 counter_value(COUNTER_WRITE_BYTES) + counter_value(COUNTER_INDEX_COMMITS),
		 excess;
	bool busy;

	for (int source = 0; source < SOURCE_COUNT; source++)
		traffic += counter_value(source_counter(source));
	busy = traffic != footprint->traffic;
	footprint->traffic = traffic;
	if (!busy && !footprint->excess)
		return SECOND;
	if (!busy && !footprint->trimmed)
		malloc_trim(0);
	footprint->trimmed = !busy;
	/* Lower the excess slowly, since the load that caused it is likely to return. */
	excess = measure_excess(footprint, cache);
	excess = MAX(excess, footprint->excess - MIN(footprint->excess, 16 * KIB));
	if (roundup(excess, MIB) != roundup(footprint->excess, MIB))
		cache_set_overhead(cache, roundup(excess, MIB));
	footprint->excess = excess;
	return busy ? BUSY_INTERVAL : SECOND;
}
