/* How long requests take in this process, as histograms. */
#pragma once

#include "common/stats/counters.h"

/* A read's kind is its slowest source: LATENCY_READ plus an enum read_source. */
enum latency_kind {
	LATENCY_READ,
	LATENCY_WRITE = LATENCY_READ + SOURCE_COUNT,
	LATENCY_FLUSH,
	LATENCY_KINDS,
};

/* The last one has no bound. */
#define LATENCY_BUCKETS 21

struct latency {
	uint64_t counts[LATENCY_BUCKETS];
	uint64_t total; /* in nanoseconds */
};

/* The longest time in a bucket. */
nanoseconds latency_bound(size_t bucket);

void latency_note(enum latency_kind kind, nanoseconds time);
struct latency latency_get(enum latency_kind kind);

/* The time that this share of the requests stay within, by interpolation; 0 if there are none. */
nanoseconds latency_quantile(const struct latency *latency, double share);
