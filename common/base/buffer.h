/*
 * Block-aligned buffers for I/O. They are mapped directly, because buffers of this size would
 * fragment the heap, which would then keep their pages. Any thread may get and put.
 */
#pragma once

#include "common/base/util.h"

struct buffer {
	uint8_t *bytes; /* NULL if there is no memory */
	size_t size;
};

/* Returns a buffer of at least `size` bytes, which must be at most 2 MiB. It is not zeroed. */
struct buffer buffer_get(size_t size);

/* Releases the buffer and sets `bytes` to NULL. Does nothing if that is NULL already. */
void buffer_put(struct buffer *buffer);
