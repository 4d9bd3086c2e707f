/*
 * Keeps the mount's pages in the kernel's page cache from going stale.
 *
 * direct_io keeps read() and write() out of the page cache, but mappings, sendfile() and splice()
 * still go through it, and the kernel then serves those pages without asking us. It writes dirty
 * ones back as ordinary requests, so they reach the file and the index like any write.
 *
 * We note how far into an open file the kernel has filled pages. For such a file, the poller in
 * size.c checks the storage twice a second, and has the kernel drop the pages after a change behind
 * the mount. A guest's image has no pages, and costs nothing.
 *
 * Before a write(), the kernel drops the pages itself, but it may fill them again before the write
 * has landed. So they are dropped once more afterwards. The reply does not wait for that, and a
 * mapping that changes such a page in between writes all of its older bytes back.
 */
#pragma once

#include "fs/handles.h"

/* Restores what the previous worker had noted. Call it once the handles are restored. */
void pages_restore(struct nodes *nodes);

/* Call before serving a read that fills pages up to the offset `end`. */
void pages_note_read(struct nodes *nodes, struct node *node, uint64_t end);

/* Call after a write that did not come from the pages themselves. */
void pages_note_write(struct node *node, uint64_t offset, uint64_t length);

/*
 * These bracket a notification that stores `*byte`, which has a page to itself, at `offset` in the
 * kernel's pages. It is made unreadable before a mapping can have changed that part of the file.
 * pages_end_store() returns whether it has stayed readable. The caller holds node->sizing.
 */
void pages_guard_store(struct nodes *nodes, struct node *node, uint8_t *byte, uint64_t offset);
bool pages_end_store(struct nodes *nodes, struct node *node);

/* Has the kernel drop the file's pages if they may be stale. Only the poller calls this. */
void pages_poll(const struct handle *handle);
