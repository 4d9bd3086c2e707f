/* Whether a peer is worth asking: its latency, with hysteresis, and its honesty. */
#pragma once

#include "common/base/util.h"

/* All zeros is a peer that nothing is known against. */
struct guard {
	nanoseconds short_term, long_term; /* averages, for one block */
	nanoseconds storage;		   /* as the last asker had it */
	bool slow;
	nanoseconds slow_since, recovered_at;
	nanoseconds hold; /* the least time that it stays slow; grows if it relapses */
	nanoseconds shunned_until, shun;
};

/* The latency up to which a peer is asked. */
static inline nanoseconds guard_limit(const struct guard *guard, nanoseconds peer_latency)
{
	return MAX(guard->storage, peer_latency);
}

void guard_note_answer(struct guard *guard, nanoseconds latency, nanoseconds limit,
		       nanoseconds now);
void guard_note_late(struct guard *guard, nanoseconds limit, nanoseconds now);

/* Returns whether another probe should follow at once, because the peer seems to be recovering. */
bool guard_note_probe(struct guard *guard, nanoseconds latency, nanoseconds limit, nanoseconds now);

/* Returns false if it is shunned already. */
bool guard_note_wrong(struct guard *guard, nanoseconds now);

static inline bool guard_allows(const struct guard *guard, nanoseconds now)
{
	return !guard->slow && now >= guard->shunned_until;
}
