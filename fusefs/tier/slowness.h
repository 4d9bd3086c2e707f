/*
 * Tells a disk that has become too slow to be of use from one that has merely paused.
 *
 * A disk is too slow if its reads take long on average, and far longer than the storage's. But one
 * pause of a healthy disk delays every read that is in flight, and at a high queue depth those are
 * enough to raise the average. So a verdict also needs a slow read that began after the average
 * rose.
 */
#pragma once

#include "common/base/util.h"

/* A zeroed struct has seen no read. Any thread may use it, without a lock. */
struct slowness {
	_Atomic nanoseconds disk, storage; /* moving averages of the time of a read */
	_Atomic nanoseconds since;	   /* when `disk` became too high, or 0 */
};

void slowness_note_storage(struct slowness *slowness, nanoseconds time);

/* Returns true if this read shows the disk to be too slow. */
bool slowness_note_disk(struct slowness *slowness, nanoseconds began, nanoseconds ended);
