/* Detects long sequential reads of an image, also when several are interleaved. */
#pragma once

#include "common/base/util.h"

/* The most recently used streams of one image. A zeroed struct is ready for use. */
struct streams {
	pthread_mutex_t lock;
	struct stream {
		uint64_t end, length;
		uint64_t used_at;
	} latest[8];
	uint64_t reads;
};

/* Notes a read, and returns whether it continues a long run. */
bool streams_note(struct streams *streams, uint64_t offset, size_t length);
