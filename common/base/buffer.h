/* Block-aligned buffers for I/O. The heap would fragment under them, and keep the pages. */
#pragma once

#include "common/base/util.h"

struct buffer {
	uint8_t *bytes; /* NULL if there is no memory */
	size_t size;
};

/* At most 2 MiB, with any content. */
struct buffer buffer_get(size_t size);
void buffer_put(struct buffer *buffer);
