#include "peerd/guard.h"

/* One answer counts for at most so many times the limit, so that a hiccup is no trend. */
#define WORST_SAMPLE 4

#define RELAPSE_TIME (2 * SECOND)
#define FIRST_HOLD (50 * MILLISECOND)
#define LONGEST_HOLD (5 * SECOND)

#define FIRST_SHUN (5 * SECOND)
#define LONGEST_SHUN (600 * SECOND)

static void average(nanoseconds *mean, nanoseconds sample, int weight)
{
	*mean += (sample - *mean) / weight;
}

static void turn_slow(struct guard *guard, nanoseconds now)
{
	bool relapse =
		guard->recovered_at && now - guard->recovered_at < RELAPSE_TIME + guard->hold;

	if (guard->slow)
		return;
	guard->slow = true;
	guard->slow_since = now;
	guard->hold = relapse ? MIN(MAX(2 * guard->hold, FIRST_HOLD), LONGEST_HOLD) : 0;
}

void guard_note_answer(struct guard *guard, nanoseconds latency, nanoseconds limit, nanoseconds now)
{
	latency = MIN(latency, WORST_SAMPLE * limit);
	/* The first answer comes over a cold connection, and must not decide alone. */
	if (!guard->long_term)
		guard->short_term = guard->long_term = MIN(latency, limit / 2);
	average(&guard->short_term, latency, 8);
	average(&guard->long_term, latency, 64);
	if (guard->short_term > limit && guard->long_term > limit)
		turn_slow(guard, now);
}

void guard_note_late(struct guard *guard, nanoseconds limit, nanoseconds now)
{
	guard->short_term = WORST_SAMPLE * limit;
	turn_slow(guard, now);
}

bool guard_note_probe(struct guard *guard, nanoseconds latency, nanoseconds limit, nanoseconds now)
{
	nanoseconds good = limit * 3 / 4;

	if (!guard->slow)
		return false;
	average(&guard->short_term, MIN(latency, WORST_SAMPLE * limit), 2);
	if (guard->short_term > good)
		return latency < good;
	if (now - guard->slow_since >= guard->hold) {
		guard->slow = false;
		guard->recovered_at = now;
		guard->long_term = MIN(guard->long_term, good);
	}
	return false;
}

bool guard_note_wrong(struct guard *guard, nanoseconds now)
{
	bool forgiven = !guard->shun || now - guard->shunned_until > LONGEST_SHUN;

	if (now < guard->shunned_until)
		return false;
	guard->shun = forgiven ? FIRST_SHUN : MIN(2 * guard->shun, LONGEST_SHUN);
	guard->shunned_until = now + guard->shun;
	return true;
}
