/* The state changes of a peer's circuit breaker. breaker.h explains the design. */
#include "peerd/breaker.h"

/* A sample is capped at this multiple of the limit, so that one outlier cannot trip the breaker. */
#define WORST_SAMPLE 4

/* Turning slow within this time of a recovery, plus the last hold, counts as a relapse. */
#define RELAPSE_TIME (2 * SECOND)
#define FIRST_HOLD (50 * MILLISECOND)
#define MAX_HOLD (5 * SECOND)

#define FIRST_SHUN (5 * SECOND)
#define MAX_SHUN (600 * SECOND)

/* Updates an exponential moving average, in which the new sample counts for 1 / `weight`. */
static void average(nanoseconds *mean, nanoseconds sample, int weight)
{
	*mean += (sample - *mean) / weight;
}

static void turn_slow(struct circuit_breaker *breaker, nanoseconds now)
{
	bool relapse =
		breaker->recovered_at && now - breaker->recovered_at < RELAPSE_TIME + breaker->hold;

	if (breaker->slow)
		return;
	breaker->slow = true;
	breaker->slow_since = now;
	breaker->hold = relapse ? MIN(MAX(2 * breaker->hold, FIRST_HOLD), MAX_HOLD) : 0;
}

void breaker_note_answer(struct circuit_breaker *breaker, nanoseconds latency, nanoseconds limit,
			 nanoseconds now)
{
	latency = MIN(latency, WORST_SAMPLE * limit);
	/* The first answer comes over a cold connection, and must not decide alone. */
	if (!breaker->long_term)
		breaker->short_term = breaker->long_term = MIN(latency, limit / 2);
	average(&breaker->short_term, latency, 8);
	average(&breaker->long_term, latency, 64);
	if (breaker->short_term > limit && breaker->long_term > limit)
		turn_slow(breaker, now);
}

void breaker_note_late(struct circuit_breaker *breaker, nanoseconds limit, nanoseconds now)
{
	breaker->short_term = WORST_SAMPLE * limit;
	turn_slow(breaker, now);
}

bool breaker_note_probe(struct circuit_breaker *breaker, nanoseconds latency, nanoseconds limit,
			nanoseconds now)
{
	nanoseconds good = limit * 3 / 4;

	if (!breaker->slow)
		return false;
	average(&breaker->short_term, MIN(latency, WORST_SAMPLE * limit), 2);
	if (breaker->short_term > good)
		return latency < good;
	if (now - breaker->slow_since >= breaker->hold) {
		breaker->slow = false;
		breaker->recovered_at = now;
		breaker->long_term = MIN(breaker->long_term, good);
	}
	return false;
}

bool breaker_note_wrong(struct circuit_breaker *breaker, nanoseconds now)
{
	bool forgiven = !breaker->shun || now - breaker->shunned_until > MAX_SHUN;

	if (now < breaker->shunned_until)
		return false;
	breaker->shun = forgiven ? FIRST_SHUN : MIN(2 * breaker->shun, MAX_SHUN);
	breaker->shunned_until = now + breaker->shun;
	return true;
}
