/*
 * Feeds the kernel's requests to the engine. Reads and writes run as its tasks. Every other request
 * may block anywhere, and gets a helper thread.
 */
#pragma once

#include <fuse_lowlevel.h>

#include "fs/inflight.h"

struct loop;

/* Begins with what the last worker left unanswered. `ended` is called once the mount is gone. */
int loop_start(struct fuse_session *session, void (*ended)(void), struct loop **result);

/* Takes no more requests, and returns true once none is in progress. Otherwise it goes on. */
bool loop_drain(struct loop *loop, nanoseconds timeout);

/* Call after `ended`, or a drain. */
void loop_finish(struct loop *loop);

/* The next three are for the request of this thread, so not for a read or a write. */

/* Its number is the same each time that it comes. */
uint64_t request_number(void);

/* Whether an earlier worker may have begun it. */
bool request_is_repeated(void);

/* Says that it will be answered after its handler has returned. Call inflight_forget() then. */
void request_defer(void);
