/*
 * The pool of request buffers, which hold requests while they are in progress. They make up the
 * in-flight region (inflight.h). Each has address space for any request, but only the pages that
 * have been used take memory.
 *
 * A request is read into a "large" buffer, which is one whose pages are all present. If the worker
 * were killed while the kernel had to fault a page in, the guest would get EIO. But a large buffer
 * takes about 1 MiB, so a small request is then copied to a "small" one, which has only the pages
 * that its requests have needed.
 */
#pragma once

#include "fs/inflight.h"

#define MAX_REQUEST_BYTES (REQUEST_BUFFER_BYTES - REQUEST_OFFSET)

struct request_buffer {
	struct fuse_in_header *request;

	/* Private to the pool. */
	TAILQ_ENTRY(request_buffer) link;
	size_t present_bytes;
	nanoseconds returned_at;
};

struct request_buffers;

/* On failure, returns NULL and sets errno. */
struct request_buffers *request_buffers_create(void);
void request_buffers_destroy(struct request_buffers *pool);

/* Returns NULL if all are in use. */
struct request_buffer *request_buffer_take_large(struct request_buffers *pool);

/*
 * Moves the request to a small buffer, returns that, and gives `large` back to the pool. If no
 * buffer is free, it returns `large` unchanged.
 */
struct request_buffer *request_buffer_move_to_small(struct request_buffers *pool,
						    struct request_buffer *large);

void request_buffer_return(struct request_buffers *pool, struct request_buffer *buffer);

/* Frees the pages of buffers that have not been used lately. Returns whether more may go later. */
bool request_buffers_trim(struct request_buffers *pool);
