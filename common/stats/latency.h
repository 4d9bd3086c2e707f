/* Histograms of how long requests take. Unlike the counters, they start again with each worker. */
#pragma once

#include "common/stats/counters.h"

/* A read is counted under its slowest source, as LATENCY_READ plus an enum read_source. */
enum latency_kind {
	LATENCY_READ,
	LATENCY_WRITE = LATENCY_READ + SOURCE_COUNT,
	LATENCY_FLUSH,
	LATENCY_KINDS,
};

/* The last bucket has no upper bound. */
#define LATENCY_BUCKETS 21

struct latency {
	uint64_t counts[LATENCY_BUCKETS];
	uint64_t total; /* in nanoseconds */
};

/* Returns the longest time that falls in a bucket. */
nanoseconds latency_bound(size_t bucket);

void latency_note(enum latency_kind kind, nanoseconds time);
struct latency latency_get(enum latency_kind kind);

/* Estimates a quantile by interpolation; `share` is 0.99 for p99. Returns 0 if there is no data. */
nanoseconds latency_quantile(const struct latency *latency, double share);
