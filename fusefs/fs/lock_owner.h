/*
 * The descriptors that hold locks on backing files; locks.h explains lock forwarding. Each lock
 * owner (an open for OFD locks and flock, a process for POSIX locks) gets a descriptor of its own,
 * and its locks are taken on that descriptor.
 *
 * The owner's I/O is routed through that descriptor too. An NFS client that has lost its lease
 * fails the I/O of the open that held the locks, and of no other. That is all that keeps this host
 * from overwriting an image that another host has taken over.
 */
#pragma once

#include <fcntl.h>

#include "fs/byte_set.h"
#include "fs/handles.h"

/*
 * It is reference-counted, so that it stays open while I/O that was routed through it is in flight.
 */
struct lock_descriptor {
	int fd;
	int flags; /* as it was opened */
	atomic_uint references;
};

/*
 * Protected by node->locking. The fields that route_begin() reads are changed only while
 * node->routing is held as well, so either lock is enough to read them.
 */
struct lock_owner {
	LIST_ENTRY(lock_owner) link;
	uint64_t owner;
	bool is_flock;
	struct handle *handle; /* the one that it last locked through */
	struct lock_descriptor *descriptor;
	uint64_t key; /* of its record in the fd store */

	struct byte_set held;
	/* It was inherited without a list of its locks, so it may hold more than `held`. */
	bool incomplete;
	/* A summary of `held`. The last two are about QEMU's lock bytes; see lock_owner.c. */
	bool has_locks, forbids_writes, has_guest_locks;
};

/* Adds an owner with a new descriptor and no locks. The caller holds node->locking. */
int lock_owner_add(struct handle *handle, uint64_t owner, bool is_flock,
		   struct lock_owner **result);

/*
 * Prepares the owner for a lock request through `handle`. A process may use a different handle than
 * before, and may then need a writable descriptor. The caller holds node->locking.
 */
int lock_owner_use(struct lock_owner *entry, struct handle *handle);

/* Records that the range has been locked or unlocked. The caller holds node->locking. */
void lock_owner_note(struct lock_owner *entry, const struct flock *range);

/*
 * Frees the owner and drops its locks, unless the fd store is frozen for a handover. The caller
 * holds node->locking.
 */
void lock_owner_remove(struct lock_owner *entry);

/* Restores the previous worker's lock owners, whose descriptors the supervisor has kept open. */
void lock_owners_restore(struct handles *handles);

/* Whether an owner holds the lock by which QEMU tells everyone else not to write. */
bool lock_owners_forbid_writes(struct node *node);

/* The descriptors for one request's I/O. */
struct route {
	struct backing backing;
	struct lock_descriptor *descriptor; /* or NULL */
};

/*
 * Chooses the descriptors for a request's I/O: a lock descriptor if the handle or `owner` holds
 * locks, and otherwise the handle's own. `owner` is the request's lock owner, or 0. This never
 * waits for storage.
 */
struct route route_begin(const struct handle *handle, uint64_t owner, bool writes);
void route_end(const struct route *route);

#define WITH_ROUTE(name, handle, owner, writes) \
	CLEANUP(route_end) struct route name = route_begin(handle, owner, writes)

/*
 * Returns whether this open, or this process through another open, holds the locks by which QEMU
 * claims to be the only writer. image/ treats the changes of such a writer as bursts.
 */
static inline bool holds_guest_locks(const struct handle *handle, uint64_t owner)
{
	WITH_ROUTE(route, handle, owner, true);

	return route.backing.locks == LOCKS_OF_GUEST;
}
