/*
 * The request engine: a few threads, called runners, serve many requests at once.
 *
 * Each request runs as a task, which is a coroutine with a stack of its own. A task that never has
 * to wait, such as a cache hit, runs straight to its end. One that must wait is parked, and its
 * runner goes on with other tasks until the event comes. A read that waits for storage therefore
 * costs a stack and not a thread. A task stays on its runner, and is switched only inside the calls
 * of task.h and io.h, so its code reads like blocking code.
 *
 * The price is two rules. A task holds no pthread lock across those calls, since another task on
 * the same thread may want it. And it makes no system call that can wait for storage, since that
 * would stall every task of its runner; it leaves such calls to helper threads.
 *
 * docs/design/engine.md describes the whole design.
 */
#pragma once

#include "common/base/util.h"

enum serve_result {
	/* A request was taken, and has been handled or handed off. */
	SERVE_DONE,
	SERVE_NOTHING,	/* No request is waiting. */
	SERVE_NO_ROOM,	/* None can be taken for now; the runner tries again shortly. */
	SERVE_FINISHED, /* No request will ever come again. */
};

/* Where the requests come from. The engine itself knows nothing of FUSE. */
struct engine_source {
	int fd; /* readable while a request is waiting */
	/* Takes one request and handles it. Runs as a task, on several runners at once. */
	enum serve_result (*serve)(void *context);
	/* Frees spare memory before a runner sleeps. Returns true to be called again later. */
	bool (*trim)(void *context);
	/* Called once, with the engine's lock held, after serve() returns SERVE_FINISHED. */
	void (*finished)(void);
	void *context;
};

struct engine;

/*
 * Starts the first runner and the watchdog. At most `max_listeners` runners take requests at once.
 */
int engine_start(struct engine_source source, unsigned int max_listeners, struct engine **result);

/*
 * Stops taking requests, and returns true once none is in progress. If that takes longer than
 * `timeout`, it resumes taking requests and returns false.
 */
bool engine_drain(struct engine *engine, nanoseconds timeout);

/* Joins the threads and frees the engine. Call it after `finished` or a successful drain. */
void engine_finish(struct engine *engine);

/*
 * Passes a request that may block anywhere to a helper thread, and returns at once. A drain waits
 * for it. Only a task may call this.
 */
void engine_hand_off(void (*run)(void *), void *argument);

/*
 * Has another runner take the requests that are waiting, if there are any and the limit on
 * listeners allows it. A task calls this before it keeps its own runner busy for a while.
 */
void engine_share_load(void);

/* How storage is reached. Each is the fallback for when the one before it is refused. */
enum engine_kind {
	ENGINE_IO_URING,
	ENGINE_AIO,
	ENGINE_THREADS,
};

/* Each runner probes what the kernel allows. This returns what the latest one found. */
enum engine_kind engine_kind(void);
const char *engine_kind_name(enum engine_kind which);
