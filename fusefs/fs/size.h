/*
 * Keeps the kernel's idea of a file's size from falling behind a file that grows behind the mount.
 *
 * The kernel acts on its own copy of the size without asking us, and a stale one corrupts data in
 * two ways:
 *
 * - It answers an asynchronous read past that size with 0 bytes, which QEMU takes for zeros.
 * - When an asynchronous write past that size fails, it truncates the file back to that size. We
 *   call this a rollback.
 *
 * We cannot read the kernel's copy, so each node has a lower bound of it, `kernel_size`. A reply
 * with a smaller size lowers the bound, and a successful change raises it. Whenever the image is
 * found to be larger than the bound, we announce the size to the kernel. A bound that is too low
 * costs only a needless announcement.
 *
 * The reads that the kernel cuts off never reach us, so a thread also polls the open files. And a
 * truncation that may be a rollback is refused, at the price that a real ftruncate() just after a
 * failed write may have to be retried.
 */
#pragma once

#include "fs/handles.h"

struct fs;

/* Tells the kernel if the image is known to be larger than it may believe. */
void size_announce(struct fs *fs, const struct handle *handle);

/*
 * Records that a change has succeeded up to offset `end`, which the kernel learns from the reply.
 */
void size_note_change(struct handle *handle, uint64_t end);

/*
 * Announces the size, and prepares for a rollback. Call it before the reply to a failed or short
 * write that would have ended at `end`.
 */
void size_note_failed_write(struct fs *fs, struct handle *handle, uint64_t end);

/*
 * Truncates through an open file. A request that may be a rollback changes nothing, and returns
 * -EAGAIN unless the file already has that size. The caller holds node->sizing.
 */
int size_truncate(struct handle *handle, uint64_t size);

/* Starts and stops the thread that checks open files' sizes, and their pages (see pages.h). */
int size_poller_start(struct fs *fs);
void size_poller_stop(struct fs *fs);

/*
 * An announcement can wait for a request to be served, so pause the poller before draining
 * requests. Returns false if it is still busy at the deadline.
 */
bool size_poller_pause(struct fs *fs, nanoseconds deadline);
void size_poller_resume(struct fs *fs);
