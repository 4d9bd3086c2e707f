/*
 * One request's exchange of questions and answers with peerd.
 *
 * Each exchange has a connection to itself, so that an answer wakes the request that waits for it
 * and no thread has to dispatch answers. Idle connections are kept for reuse.
 */
#pragma once

#include "peer/internal.h"

/* Once `error` is set, nothing more is sent or received, and the connection is not reused. */
struct exchange {
	struct peers *peers;
	struct inbox inbox;
	nanoseconds deadline;
	int error;
	bool express, dialed;
};

/*
 * Begins an exchange, which must be ended with hang_up() even if it has failed. `blocks` is the
 * size of its largest question, and sets the deadline. `brief` says that there is only one FETCH,
 * of at most FRAME_FEW_BLOCKS, which may then use the shared-memory channel.
 */
struct exchange call_peerd(struct peers *peers, size_t blocks, bool brief);
void hang_up(struct exchange *exchange);

void send_request(struct exchange *exchange, struct frame_header header, const struct iovec *body,
		  size_t pieces);

/*
 * Waits for the next frame, which is valid until the next call. Returns false after an error, at
 * the deadline, or if the frame has another type.
 */
bool receive_answer(struct exchange *exchange, enum frame_type type, struct frame *frame);
