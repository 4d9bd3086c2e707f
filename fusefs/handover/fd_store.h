/*
 * A worker's side of the link: what it leaves with the supervisor for its successor.
 *
 * Putting waits for no answer, and is safe from the moment that it returns. So put a record before
 * the kernel hears of it, and under the lock that orders its changes. Without a supervisor, as in
 * the unit tests, nothing is kept. Any thread may put and delete.
 */
#pragma once

#include "common/base/log.h"
#include "handover/link.h"

/* Receives the records, and `start`. Returns false if the supervisor has gone. */
bool fd_store_open(int link, struct start *start);

/* Until fd_store_end_recovery(): a record of the last worker, or NULL; and all of a kind, from a
 * cursor of 0. */
struct link_message *fd_store_get(enum record_kind kind);
struct link_message *fd_store_next(enum record_kind kind, size_t *cursor);

/* Frees them, and closes the descriptors that were not taken out of them. */
void fd_store_end_recovery(void);

void fd_store_put(enum record_kind kind, uint64_t key, const void *bytes, size_t length, int fd);
void fd_store_delete(enum record_kind kind, uint64_t key);

/* Leaves the records as they are, while this worker lets go of what its successor will need. */
void fd_store_freeze(bool frozen);
bool fd_store_is_frozen(void);

/* A number that no earlier worker has used, to count up from. */
uint64_t fd_store_first_id(void);

const struct start *fd_store_start(void);

/* The supervisor's, or 0 if it has gone. */
pid_t fd_store_supervisor(void);
void fd_store_orphan(void);

/* The supervisor answers the client. */
int fd_store_ask_for_upgrade(int client);
