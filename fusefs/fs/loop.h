/*
 * Feeds the kernel's requests to the engine. Reads and writes run as its tasks. Every other request
 * may block anywhere, and gets a helper thread.
 */
#pragma once

#include <fuse_lowlevel.h>

#include "fs/inflight.h"

struct loop;

/*
 * Starts serving, first of all the requests that the previous worker left unanswered. `ended` is
 * called once the mount is gone.
 */
int loop_start(struct fuse_session *session, void (*ended)(void), struct loop **result);

/*
 * Stops taking requests, and returns true once none is in progress. If that takes longer than
 * `timeout`, it resumes taking requests and returns false.
 */
bool loop_drain(struct loop *loop, nanoseconds timeout);

/* Frees the loop. Call it after `ended` or a successful drain. */
void loop_finish(struct loop *loop);

/*
 * The functions below refer to the request that the calling helper thread is handling. The handlers
 * of reads and writes run as tasks, and must not call them.
 */

/*
 * Returns the kernel's number for the request, which stays the same when the request is repeated.
 */
uint64_t request_number(void);

/* Returns whether the request is a STATX, which reaches the handler of GETATTR. */
bool request_is_statx(void);

/* Returns whether an earlier worker may already have begun the request. */
bool request_is_repeated(void);

/*
 * Declares that the request will be answered after its handler has returned. Call inflight_forget()
 * once it has been answered.
 */
void request_defer(void);
