/*
 * The circuit breaker that decides whether a peer is asked for blocks. Storage can always serve a
 * read, so a peer is only worth asking while it is quick and its blocks are right. There are two
 * independent reasons to leave it out.
 *
 * A peer is "slow" once both a short-term and a long-term average of its latency are over the
 * limit, or at once if it misses a deadline. Requiring both averages lets a brief spike pass, at
 * the price of some more slow reads before a lasting slowdown is noticed. A slow peer gets no
 * questions, so pings probe it instead. It is asked again when they bring the short-term average
 * down to three quarters of the limit; that hysteresis keeps a peer near the limit from flapping. A
 * peer may answer pings quickly and blocks slowly, so each relapse soon after a recovery doubles
 * the time for which it must stay out, from 50 ms up to 5 s.
 *
 * A peer is "shunned" after it has sent a wrong block or digest. That lasts 5 s, and doubles with
 * each repetition up to 10 minutes. After 10 further minutes without a fault it is 5 s again.
 *
 * The caller passes in the time, so that tests need not wait.
 */
#pragma once

#include "common/base/util.h"

/* A zeroed breaker is the initial state, in which the peer is asked. */
struct circuit_breaker {
	nanoseconds short_term, long_term; /* average latencies, scaled to one block */
	nanoseconds storage;		   /* the storage's latency, from the latest question */
	bool slow;
	nanoseconds slow_since, recovered_at;
	nanoseconds hold; /* the minimum time that it stays slow; grows with each relapse */
	nanoseconds shunned_until, shun;
};

/* The latency up to which a peer is asked. */
static inline nanoseconds breaker_limit(const struct circuit_breaker *breaker,
					nanoseconds peer_latency)
{
	return MAX(breaker->storage, peer_latency);
}

/* Records the latency of a fetch, scaled to one block. */
void breaker_note_answer(struct circuit_breaker *breaker, nanoseconds latency, nanoseconds limit,
			 nanoseconds now);
/* Records a missed deadline, which makes the peer slow at once. */
void breaker_note_late(struct circuit_breaker *breaker, nanoseconds limit, nanoseconds now);

/*
 * Records the round trip of a ping, which only matters while the peer is slow. Returns whether
 * another probe should follow at once, because the peer seems to be recovering.
 */
bool breaker_note_probe(struct circuit_breaker *breaker, nanoseconds latency, nanoseconds limit,
			nanoseconds now);

/* Shuns the peer for a wrong block or digest. Returns false if it is shunned already. */
bool breaker_note_wrong(struct circuit_breaker *breaker, nanoseconds now);

static inline bool breaker_allows(const struct circuit_breaker *breaker, nanoseconds now)
{
	return !breaker->slow && now >= breaker->shunned_until;
}
