/* A request's exchange with peerd. Each has a connection to itself, so the answer wakes it alone.
 */
#pragma once

#include "peer/internal.h"

/* After an error nothing more is said or heard. */
struct conversation {
	struct peers *peers;
	struct inbox inbox;
	nanoseconds deadline;
	int error;
	bool express, dialed;
};

/* `blocks` is the most that one question is about. With `brief`, there is one FETCH of a few. */
struct conversation converse(struct peers *peers, size_t blocks, bool brief);
void hang_up(struct conversation *conversation);

void say(struct conversation *conversation, struct frame_header header, const struct iovec *body,
	 size_t pieces);

/* The frame is valid until the next call. Any other type is an error. */
bool hear(struct conversation *conversation, enum frame_type type, struct frame *frame);
