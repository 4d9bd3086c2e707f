/* Tells long sequential reads of an image from the rest, also when several are interleaved. */
#pragma once

#include "common/base/util.h"

/* All zeros is a start. */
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
