/* How short of memory the host is, or a cgroup around this process. */
#pragma once

#include "common/base/util.h"

/* Of whichever is closest to its limit. */
struct headroom {
	int64_t reserve; /* what should be left available */
	int64_t spare;	 /* available beyond that; negative in a shortage */
	bool stalling;	 /* tasks have lost over a twentieth of their time to reclaim lately */
};

struct pressure;

struct pressure *pressure_open(void);
void pressure_close(struct pressure *pressure);

struct headroom pressure_read(struct pressure *pressure);

/* When to look again, so that a process that takes memory at full speed does not outrun us. */
static inline nanoseconds pressure_interval(int64_t spare)
{
	const int64_t bytes_per_nanosecond = 4;

	return MAX(MIN(spare / bytes_per_nanosecond, SECOND), 10 * MILLISECOND);
}
