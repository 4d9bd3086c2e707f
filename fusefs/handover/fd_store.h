/*
 * The fd store: state that a worker leaves with the supervisor, so that it outlives the worker.
 *
 * The kernel keeps using a mount's node and handle numbers, and guests rely on their open files and
 * locks, whether or not the worker that made them is alive. So the worker sends each such piece of
 * state to the supervisor as a record: a kind, a key, some bytes and at most one descriptor. The
 * supervisor holds the latest record for each kind and key, which also keeps the descriptor open,
 * and sends them all to the next worker. It does not interpret a worker's records, so it needs no
 * change when they do. systemd's file descriptor store works in the same way.
 *
 * Records are sent as the state changes, because a worker that crashes gets no chance to save
 * anything. That costs one message for each change, but no round trip: a put waits for no answer,
 * and once it returns the record is queued on the socket and survives the sender's death. Callers
 * must follow two rules:
 *
 * - Put a record before replying to the kernel, so the kernel never knows a number that the next
 *   worker does not.
 * - Put it under the lock that orders changes to that state, so the last one sent is the newest.
 *
 * Any thread may put and delete. Without a supervisor, as in the unit tests, nothing is stored.
 * supervisor/supervisor.c describes how a worker is replaced.
 */
#pragma once

#include "common/base/log.h"
#include "handover/link.h"

/* Receives the stored records, and then `start`. Returns false if the supervisor has gone. */
bool fd_store_open(int link, struct start *start);

/*
 * These read the inherited records, and work until fd_store_end_recovery(). fd_store_get() returns
 * the first record of a kind. fd_store_next() iterates over a kind, from a cursor of 0. Both return
 * NULL if there is none. To keep a record's descriptor, move it out with take_fd().
 */
struct link_message *fd_store_get(enum record_kind kind);
struct link_message *fd_store_next(enum record_kind kind, size_t *cursor);

/* Frees the inherited records, and closes the descriptors that were not taken out of them. */
void fd_store_end_recovery(void);

/* Adds or replaces the record with this kind and key. The caller keeps `fd`, which may be -1. */
void fd_store_put(enum record_kind kind, uint64_t key, const void *bytes, size_t length, int fd);
void fd_store_delete(enum record_kind kind, uint64_t key);

/*
 * While the store is frozen, puts and deletes are ignored. A retiring worker freezes it so that it
 * can free its nodes and handles without deleting the records that its successor needs.
 */
void fd_store_freeze(bool frozen);
bool fd_store_is_frozen(void);

/* Returns the start of a range of ids that no earlier worker of this mount has used. */
uint64_t fd_store_first_id(void);

/* Returns what the supervisor sent with LINK_START. */
const struct start *fd_store_start(void);

/* Returns the supervisor's process id, or 0 if there is no supervisor. */
pid_t fd_store_supervisor(void);

/* Notes that the supervisor has gone. Nothing is stored from then on. */
void fd_store_orphan(void);

/* Asks for an upgrade, passing on the control client's socket so that the supervisor can reply. */
int fd_store_ask_for_upgrade(int client);
