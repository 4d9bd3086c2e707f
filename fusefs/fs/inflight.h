/*
 * The in-flight region, which lets requests outlive the worker that took them.
 *
 * The supervisor keeps /dev/fuse open, so when a worker dies, the kernel goes on waiting for the
 * replies to the requests that it had read. The next worker gets those requests in one of two ways:
 *
 * - From Linux 6.9, it asks the kernel to send them again.
 * - Before that, it finds them in the in-flight region. This is a memfd that the supervisor also
 *   holds, divided into the request buffers that every request is read into.
 *
 * Since a request is read straight into the region, there is no moment at which only the worker has
 * it, and serving it needs no message to the supervisor. In exchange, the region does not say which
 * requests have been answered, so the next worker asks the kernel about each one that it finds.
 *
 * Either way a request may be carried out twice, which is harmless for most. replay_record.h deals
 * with those for which it is not, and replays.h keeps repeated writes in order. See also
 * docs/design/recovery.md.
 */
#pragma once

#include <linux/fuse.h>
#include <sys/queue.h>

#include "image/image.h"

/* Set by the kernel in the number of a request that it sends again. */
#define REQUEST_RESENT ((uint64_t)1 << 63)

/* Room for any request. */
#define REQUEST_BUFFER_BYTES (IMAGE_MAX_BYTES + 2 * BLOCK_BYTES)

/* So that a write's data starts on a page, as O_DIRECT needs. */
#define REQUEST_OFFSET (BLOCK_BYTES - sizeof(struct fuse_in_header) - sizeof(struct fuse_write_in))

/* A request that an earlier worker took and did not answer. */
struct unanswered {
	STAILQ_ENTRY(unanswered) link;
	uint64_t unique;
	int fd; /* a memfd that holds the request's bytes */
};
STAILQ_HEAD(unanswered_list, unanswered);

/*
 * Waits until no write of the previous worker can still land, and recovers its unanswered requests.
 * Returns true if the kernel will send them again. Otherwise they are put on `list`.
 */
bool inflight_recover(int device, struct unanswered_list *list);

/*
 * Maps a new region of `count` consecutive request buffers, and puts it in the fd store. The worker
 * can die at any instruction, so a buffer that shows a waiting request's number must hold the whole
 * request. On failure, returns NULL and sets errno.
 */
char *inflight_create(size_t count);
void inflight_destroy(char *region, size_t count);

/*
 * Copies a request into the fd store, until inflight_forget(). This is for a request that will be
 * answered after its buffer has been reused.
 */
void inflight_keep(const struct fuse_in_header *request);
void inflight_forget(uint64_t unique);
