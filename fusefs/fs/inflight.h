/*
 * Requests that outlive their worker. They are read into memory that the supervisor holds, so that
 * the next worker can answer them also where the kernel cannot send them again (before Linux 6.9).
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

struct unanswered {
	STAILQ_ENTRY(unanswered) link;
	uint64_t unique;
	int fd; /* of a file that is the request */
};
STAILQ_HEAD(unanswered_list, unanswered);

/* Has the kernel send the last worker's requests again, or else lists them. Returns which. */
bool inflight_recover(int device, struct unanswered_list *list);

/* Makes `count` places, one after the other. A place that has a request's number must have it
 * whole. */
char *inflight_create(size_t count);
void inflight_destroy(char *request_buffers, size_t count);

/* For a request that is answered later, when its place has been used again. */
void inflight_keep(const struct fuse_in_header *request);
void inflight_forget(uint64_t unique);
