/*
 * The request loop. A few listeners read /dev/fuse, and answer hits themselves. One that is about
 * to block first has another thread take its place, so there is a thread for each request that
 * waits for storage, and none for the others.
 */
#pragma once

#include <fuse_lowlevel.h>

struct loop;

/* `ended` is called once, when the kernel has closed the connection. */
int loop_start(struct fuse_session *session, void (*ended)(void), struct loop **result);

/* Waits for the requests in progress. Call after `ended`. */
void loop_finish(struct loop *loop);
