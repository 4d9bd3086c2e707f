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
bool vault_open(int link, struct start *start);

/* Until vault_settle(): a record of the last worker, or NULL; and all of a kind, from a cursor of
 * 0. */
struct link_message *vault_get(enum record_kind kind);
struct link_message *vault_next(enum record_kind kind, size_t *cursor);

/* Frees them, and closes the descriptors that were not taken out of them. */
void vault_settle(void);

void vault_put(enum record_kind kind, uint64_t key, const void *bytes, size_t length, int fd);
void vault_delete(enum record_kind kind, uint64_t key);

/* Leaves the records as they are, while this worker lets go of what its successor will need. */
void vault_freeze(bool frozen);
bool vault_is_frozen(void);

/* A number that no earlier worker has used, to count up from. */
uint64_t vault_first_id(void);

const struct start *vault_start(void);

/* The supervisor's, or 0 if it has gone. */
pid_t vault_supervisor(void);
void vault_orphan(void);

/* The supervisor answers the client. */
int vault_ask_for_upgrade(int client);
