/*
 * Moves a file's access time when it is read from the cache, since image cleaners go by it.
 *
 * Setting the time would also move the ctime, and so cost every other host its digests. Instead we
 * read past the end of the backing file, which moves no data, and leave the rest to the storage's
 * own rules. That is done after the reply, and only when relatime would move the time. It is
 * considered at the first read after an open, and then once a minute.
 */
#pragma once

#include "fs/handles.h"

/* Has the next read consider the access time again, as after an open or a change of times. */
void access_time_recheck(struct node *node);

/* Call before a read's reply. If it returns true, call access_time_end() after the reply. */
bool access_time_begin(struct node *node, nanoseconds now);
void access_time_end(const struct handle *handle);

/* Waits, though not for stalled storage, so that a stat after a close finds the new time. */
void access_time_await(struct node *node);
