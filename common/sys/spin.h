/*
 * Adaptive spinning: decides whether a thread that waits for an event should poll briefly before it
 * sleeps. Polling saves a wakeup, which is most of a short request's time. But it wastes the core
 * when events come late or another thread could run, so it backs off after failures and stops while
 * the host is busy.
 */
#pragma once

#include "common/base/util.h"

/* Starts zeroed. Use one for each thread, or for each role that one thread has at a time. */
struct spin {
	nanoseconds until; /* when the current poll gives up; 0 between waits */
	/*
	 * How many polls in a row have timed out, and how many waits are still to go without one.
	 */
	unsigned int failures, skips;
};

/* Call it each time that a poll finds nothing. Returns true to poll again, or false to sleep. */
bool spin_again(struct spin *spin, nanoseconds timeout);

/* Call it when the event has come. */
static inline void spin_succeed(struct spin *spin)
{
	if (spin->until)
		*spin = (struct spin){ 0 };
}
