/*
 * The request engine: a few threads, called runners, that take requests and never wait for them.
 *
 * Each request runs as a task, on a stack of its own. One that needs no waiting, such as a hit,
 * runs to its end at once. One that must wait is parked, and its runner goes on with others until
 * the event comes. A task stays with its runner, and is switched only inside the calls of task.h
 * and io.h, so it reads like blocking code. The price is a rule: a task holds no pthread lock
 * across those calls, and makes no system call that can wait for storage. It leaves those to helper
 * threads.
 */
#pragma once

#include "common/base/util.h"

enum serve_result {
	SERVE_DONE,
	SERVE_NOTHING,	/* no request is waiting */
	SERVE_NO_ROOM,	/* none can be taken for the moment */
	SERVE_FINISHED, /* none will ever come again */
};

struct engine_source {
	int fd; /* readable while a request is waiting */
	/* Takes one request and handles it. Runs as a task, on several runners at once. */
	enum serve_result (*serve)(void *context);
	/* Frees spare memory while there is time. Returns whether it should be called again later.
	 */
	bool (*trim)(void *context);
	void (*finished)(void);
	void *context;
};

struct engine;

/* `max_listeners` is how many runners may take requests at once. */
int engine_start(struct engine_source source, unsigned int max_listeners, struct engine **result);

/* Takes no more requests, and returns true once none is in progress. Otherwise it goes on. */
bool engine_drain(struct engine *engine, nanoseconds timeout);

/* Call after `finished`, or a drain. */
void engine_finish(struct engine *engine);

/* From a task: leaves a request that may block anywhere to a helper thread, and does not wait. */
void engine_hand_off(void (*run)(void *), void *argument);

/* From a task that will be busy for a while: has another runner take what is waiting. */
void engine_share_load(void);

/* How storage is reached. Each is used where the one before is refused. */
enum engine_kind {
	ENGINE_IO_URING,
	ENGINE_AIO,
	ENGINE_THREADS,
};

/* Of the runner that was started last. */
enum engine_kind engine_kind(void);
const char *engine_kind_name(enum engine_kind which);
