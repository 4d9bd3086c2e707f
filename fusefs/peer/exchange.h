/* A request's exchange with peerd. Each has a connection to itself, so the answer wakes it alone.
 */
#pragma once

#include "peer/internal.h"

/* After an error nothing more is said or heard. */
struct exchange {
	struct peers *peers;
	struct inbox inbox;
	nanoseconds deadline;
	int error;
	bool express, dialed;
};

/* `blocks` is the most that one question is about. With `brief`, there is one FETCH of a few. */
struct exchange call_peerd(struct peers *peers, size_t blocks, bool brief);
void hang_up(struct exchange *exchange);

void send_request(struct exchange *exchange, struct frame_header header, const struct iovec *body,
		  size_t pieces);

/* The frame is valid until the next call. Any other type is an error. */
bool receive_answer(struct exchange *exchange, enum frame_type type, struct frame *frame);
