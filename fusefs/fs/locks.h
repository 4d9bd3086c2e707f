/*
 * Lock forwarding. QEMU uses file locks to keep two VMs from writing one image. If the kernel kept
 * those locks within the mount, other hosts and direct users of the backing file would not see
 * them, so each is taken on the backing file instead.
 *
 * The worker is one process acting for many, so it gives each lock owner a descriptor of its own
 * (lock_owner.h), and takes range locks on it as OFD locks. The backing filesystem then decides
 * every conflict. The supervisor holds a copy of each descriptor, so no lock lapses while the
 * worker is replaced.
 *
 * The difficulty is unlocking. The kernel sends no unlock for OFD locks and flock when a file is
 * closed, only RELEASE, and close() does not wait for that. So a lock can briefly outlive its file.
 * A request that may have met such a lock waits up to a second for the RELEASE. FUSE does not say
 * whether a close was the last, so a real conflict may be reported that much later too.
 */
#pragma once

#include <fcntl.h>

#include "fs/handles.h"

struct lock_request {
	struct handle *handle;
	uint64_t owner;
	int flock_operation; /* LOCK_SH, LOCK_EX or LOCK_UN; 0 for a range lock */
	struct flock range;  /* for flock, the whole file */
};

/*
 * Takes or drops a lock. A conflict returns -EAGAIN without waiting for the holder. With
 * `wait_for_release`, it does give an open that has just been closed time for its RELEASE to
 * arrive.
 */
int locks_set(const struct lock_request *request, bool wait_for_release);

/*
 * Replaces request->range with a conflicting lock, or sets its type to F_UNLCK if there is none. It
 * always gives an open that has just been closed time for its RELEASE to arrive.
 */
int locks_test(struct lock_request *request);

/* Call it when a descriptor is closed. The closing process loses its POSIX locks on the file. */
void locks_flush(struct handle *handle, uint64_t owner);

/* Call it when the open is gone, to drop its OFD locks and flock. The kernel sends no unlock. */
void locks_release(struct handle *handle);

/*
 * lock_requests.c: one thread retries all blocking lock requests, so that none occupies a helper.
 */
struct fs;
int lock_waiters_start(struct fs *fs);
void lock_waiters_stop(struct fs *fs);
