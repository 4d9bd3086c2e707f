/* A client's connection to peerd: whole frames, sent and received by a deadline. */
#pragma once

#include <sys/uio.h>

#include "common/base/buffer.h"
#include "common/proto/frame.h"
#include "common/proto/shm_channel.h"

/* Blocks until the socket has one of poll()'s events, and returns false at the deadline. */
bool channel_poll(int socket, short events, nanoseconds deadline);

/* How this process waits. The default is channel_poll() and sched_yield(). */
struct channel_waits {
	bool (*await_socket)(int socket, short events, nanoseconds deadline);
	void (*yield)(void);
};

/* Call it before any channel is used. */
void channel_use_waits(struct channel_waits others);

/* Connects and greets without waiting, with copies of `fds`. Returns the socket or a negative
 * errno. */
int channel_open_with(const char *path, struct hello hello, const int *fds, size_t count);

static inline int channel_open(const char *path, struct hello hello)
{
	return channel_open_with(path, hello, NULL, 0);
}

/* Fills in the header's length. After any error, of either function, the socket is useless. */
int channel_send(int socket, struct frame_header header, const struct iovec *body, size_t pieces,
		 nanoseconds deadline);

/* All zeros but for the socket is an empty one. */
struct inbox {
	int socket;
	struct shm_channel *shm_channel; /* set it after shm_channel_ask(), for the next frame */
	struct buffer buffer;
	size_t start, end;
};

/* The frame has been checked, and is valid until the next call. -EPROTO if it is malformed. */
int channel_receive(struct inbox *inbox, struct frame *frame, nanoseconds deadline);

/* Leaves the socket open. */
void inbox_free(struct inbox *inbox);

/* Lets a Unix socket take the answers to a whole read at once, as far as the kernel allows. */
void channel_widen(int socket);
