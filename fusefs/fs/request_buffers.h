/*
 * The buffers that requests are kept in while they are in progress, which are the places of the
 * desk. Each has room for any request, and only the pages that have been used take memory.
 *
 * A request is read into a large place, whose pages are all present: if a worker is killed while
 * the kernel has to fault one in, the guest gets EIO. A small request is then moved to a small
 * place.
 */
#pragma once

#include "fs/inflight.h"

#define MAX_REQUEST_BYTES (REQUEST_BUFFER_BYTES - REQUEST_OFFSET)

struct request_buffer {
	struct fuse_in_header *request;

	/* The pool's. */
	TAILQ_ENTRY(request_buffer) link;
	size_t present_bytes;
	nanoseconds returned_at;
};

struct request_buffers;

/* Returns NULL and sets errno. */
struct request_buffers *request_buffers_create(void);
void request_buffers_destroy(struct request_buffers *request_buffers);

/* Returns NULL if all are in use. */
struct request_buffer *request_buffer_take_large(struct request_buffers *request_buffers);

/* Returns where the request is now. */
struct request_buffer *request_buffer_move_to_small(struct request_buffers *request_buffers,
						    struct request_buffer *large);

void request_buffer_return(struct request_buffers *request_buffers,
			   struct request_buffer *request_buffer);

/* Frees the memory of places that have not been used lately. Returns whether more can go later. */
bool request_buffers_trim(struct request_buffers *request_buffers);
