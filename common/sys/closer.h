/*
 * A thread that closes descriptors on behalf of an event loop. The last close of a deleted image,
 * of a cache's memory, or of a file on stalled storage can block for a long time.
 */
#pragma once

#include "common/base/util.h"

/* Starts the process's one closer. Call all these functions from the same thread. */
int closer_start(void);

/* Stops the thread, and returns once every queued descriptor is closed. */
void closer_stop(void);

/*
 * Takes ownership of each descriptor that is not negative, and sets it to -1 in `fds`. If the
 * thread is not running, they are closed at once.
 */
void closer_take(int *fds, size_t count);
