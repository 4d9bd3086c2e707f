/* Compares the time of the disk's reads with that of the storage's. See slowness.h. */
#include "tier/slowness.h"

#define SLOW_AVERAGE (100 * MILLISECOND)
#define SLOW_FACTOR 4

/* If two threads do this at once, one sample is lost, which does not matter to an average. */
static nanoseconds add_sample(_Atomic nanoseconds *average, nanoseconds time)
{
	nanoseconds before = atomic_load_explicit(average, memory_order_relaxed);
	nanoseconds after = before + (time - before) / 16;

	atomic_store_explicit(average, after, memory_order_relaxed);
	return after;
}

void slowness_note_storage(struct slowness *slowness, nanoseconds time)
{
	add_sample(&slowness->storage, time);
}

bool slowness_note_disk(struct slowness *slowness, nanoseconds began, nanoseconds ended)
{
	nanoseconds limit = MAX(SLOW_AVERAGE, SLOW_FACTOR * slowness->storage);
	nanoseconds since = slowness->since;
	bool high = add_sample(&slowness->disk, ended - began) >= limit;

	if (high != !!since)
		slowness->since = high ? ended : 0;
	if (!high || !since || began < since || ended - began < limit)
		return false;
	/* A few more slow reads are enough for the next verdict. */
	slowness->disk = SLOW_AVERAGE * 3 / 4;
	slowness->since = 0;
	return true;
}
