/* Measures memory pressure on the host and on the cgroups that contain this process. */
#pragma once

#include "common/base/util.h"

/* `reserve` and `spare` are in bytes, and describe whichever of those has the least to spare. */
struct headroom {
	int64_t reserve; /* the memory that should be left available */
	int64_t spare;	 /* the memory available beyond the reserve; negative in a shortage */
	/* In any of them, tasks have recently stalled on memory over 5% of the time. */
	bool stalling;
};

struct pressure;

struct pressure *pressure_open(void);
void pressure_close(struct pressure *pressure);

struct headroom pressure_read(struct pressure *pressure);

/*
 * Returns how long to wait before the next reading: the time in which a process that allocates at
 * full speed, taken as 4 GB/s, would use up `spare`. It is kept between 10 ms and a second.
 */
static inline nanoseconds pressure_interval(int64_t spare)
{
	const int64_t bytes_per_nanosecond = 4;

	return MAX(MIN(spare / bytes_per_nanosecond, SECOND), 10 * MILLISECOND);
}
