/* Latency histograms, with buckets in steps of 1, 2 and 5, striped like the counters. */
#include "common/stats/latency.h"

static struct {
	_Alignas(64) _Atomic uint64_t counts[LATENCY_KINDS][LATENCY_BUCKETS];
	_Atomic uint64_t totals[LATENCY_KINDS];
} stripes[COUNTER_STRIPES];

nanoseconds latency_bound(size_t bucket)
{
	static const nanoseconds microseconds[LATENCY_BUCKETS - 1] = {
		2,    5,     10,    20,	   50,	   100,	   200,	   500,	    1000,    2000,
		5000, 10000, 20000, 50000, 100000, 200000, 500000, 1000000, 2000000, 5000000,
	};

	return bucket < ARRAY_SIZE(microseconds) ? microseconds[bucket] * MICROSECOND : INT64_MAX;
}

void latency_note(enum latency_kind kind, nanoseconds time)
{
	size_t bucket = 0, stripe = counter_stripe();

	while (time > latency_bound(bucket))
		bucket++;
	bump(&stripes[stripe].counts[kind][bucket], 1);
	bump(&stripes[stripe].totals[kind], time);
}

struct latency latency_get(enum latency_kind kind)
{
	struct latency sum = { 0 };

	for (size_t stripe = 0; stripe < COUNTER_STRIPES; stripe++) {
		for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
			sum.counts[bucket] += stripes[stripe].counts[kind][bucket];
		sum.total += stripes[stripe].totals[kind];
	}
	return sum;
}

nanoseconds latency_quantile(const struct latency *latency, double share)
{
	nanoseconds least = 0;
	double rank = 0;

	for (size_t bucket = 0; bucket < LATENCY_BUCKETS; bucket++)
		rank += share * (double)latency->counts[bucket];
	if (rank <= 0)
		return 0;
	for (size_t bucket = 0; bucket < LATENCY_BUCKETS - 1; least = latency_bound(bucket++)) {
		double count = (double)latency->counts[bucket];

		if (rank <= count)
			return least + (nanoseconds)((double)(latency_bound(bucket) - least) *
						     rank / count);
		rank -= count;
	}
	return least;
}
