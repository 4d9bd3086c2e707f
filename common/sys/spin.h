/*
 * Decides whether a thread that waits for an event may poll for it briefly before it sleeps. That
 * saves being woken, which is most of a short request's time; and it is worth nothing when events
 * come late, or when another thread could use the core.
 */
#pragma once

#include "common/base/util.h"

/* All zeros is a start. One for each thread, or for each role that one thread has at a time. */
struct spin {
	nanoseconds until; /* 0 between waits */
	unsigned int failures, skips;
};

/* Call it each time that nothing was there. False means: sleep now. */
bool spin_again(struct spin *spin, nanoseconds timeout);

/* Call it when the event has come. */
static inline void spin_succeed(struct spin *spin)
{
	if (spin->until)
		*spin = (struct spin){ 0 };
}
