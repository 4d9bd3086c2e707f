/*
 * Sequential read detection. A read that starts near the end of a known stream continues it, and
 * any other replaces the least recently used stream.
 */
#include "image/streams.h"

#define LONG_RUN (2 * MIB)

/* Requests that are in flight together can arrive out of order by up to this many requests. */
#define DISORDER 8

bool streams_note(struct streams *streams, uint64_t offset, size_t length)
{
	uint64_t slack = MIN(DISORDER * length, 2 * MIB);
	WITH_LOCK(&streams->lock);
	struct stream *stream = streams->latest, *oldest = stream;

	for (; stream < streams->latest + ARRAY_SIZE(streams->latest); stream++) {
		if (offset + slack >= stream->end && offset <= stream->end + slack)
			break;
		oldest = stream->used_at < oldest->used_at ? stream : oldest;
	}
	if (stream == streams->latest + ARRAY_SIZE(streams->latest)) {
		stream = oldest;
		*stream = (struct stream){ .end = offset };
	}
	/* Only reads that advance the end count, so rereading a small area is not a run. */
	if (offset + length > stream->end) {
		stream->length += length;
		stream->end = offset + length;
	}
	stream->used_at = ++streams->reads;
	return stream->length > LONG_RUN;
}
