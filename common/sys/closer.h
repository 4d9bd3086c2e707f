/*
 * A thread that closes descriptors for an event loop. The last close of a deleted image, of a
 * cache, or of anything on stalled storage takes long.
 */
#pragma once

#include "common/base/util.h"

/* One for the process. Start and stop it on the thread that uses it. */
int closer_start(void);

/* Returns once all are closed. */
void closer_stop(void);

/* Takes over those that are not negative. If the thread does not run, they are closed now. */
void closer_take(int *fds, size_t count);
