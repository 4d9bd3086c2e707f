/* Whether a peer is worth asking: its latency, with hysteresis, and its honesty. */
#pragma once

#include "common/base/util.h"

/* All zeros is a peer that nothing is known against. */
struct circuit_breaker {
	nanoseconds short_term, long_term; /* averages, for one block */
	nanoseconds storage;		   /* as the last asker had it */
	bool slow;
	nanoseconds slow_since, recovered_at;
	nanoseconds hold; /* the least time that it stays slow; grows if it relapses */
	nanoseconds shunned_until, shun;
};

/* The latency up to which a peer is asked. */
static inline nanoseconds breaker_limit(const struct circuit_breaker *breaker,
					nanoseconds peer_latency)
{
	return MAX(breaker->storage, peer_latency);
}

void breaker_note_answer(struct circuit_breaker *breaker, nanoseconds latency, nanoseconds limit,
			 nanoseconds now);
void breaker_note_late(struct circuit_breaker *breaker, nanoseconds limit, nanoseconds now);

/* Returns whether another probe should follow at once, because the peer seems to be recovering. */
bool breaker_note_probe(struct circuit_breaker *breaker, nanoseconds latency, nanoseconds limit,
			nanoseconds now);

/* Returns false if it is shunned already. */
bool breaker_note_wrong(struct circuit_breaker *breaker, nanoseconds now);

static inline bool breaker_allows(const struct circuit_breaker *breaker, nanoseconds now)
{
	return !breaker->slow && now >= breaker->shunned_until;
}
