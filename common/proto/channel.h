/* A client's connection to peerd, which sends and receives whole frames with a deadline. */
#pragma once

#include <sys/uio.h>

#include "common/base/buffer.h"
#include "common/proto/frame.h"
#include "common/proto/shm_channel.h"

/* Blocks until the socket has one of poll()'s events, and returns false at the deadline. */
bool channel_poll(int socket, short events, nanoseconds deadline);

/*
 * How a channel waits. The defaults, channel_poll() and sched_yield(), hold up the calling thread.
 * A program that runs tasks can supply functions that suspend only the task.
 */
struct channel_waits {
	bool (*await_socket)(int socket, short events, nanoseconds deadline);
	void (*yield)(void);
};

/* Replaces the defaults for the whole process. Call it before any channel is used. */
void channel_use_waits(struct channel_waits others);

/*
 * Connects and sends HELLO with copies of `fds`, without waiting for an answer. Returns the socket
 * or a negative errno.
 */
int channel_open_with(const char *path, struct hello hello, const int *fds, size_t count);

static inline int channel_open(const char *path, struct hello hello)
{
	return channel_open_with(path, hello, NULL, 0);
}

/*
 * Sends one frame, whose body is in at most FRAME_MAX_BLOCKS + 1 pieces, and fills in the header's
 * length. After any error here or in channel_receive(), the stream may be in the middle of a frame,
 * so close the socket.
 */
int channel_send(int socket, struct frame_header header, const struct iovec *body, size_t pieces,
		 nanoseconds deadline);

/* The receiving side of a channel. To initialize it, set `socket` and zero the rest. */
struct inbox {
	int socket;
	/* Set this after shm_channel_ask(), to look there for the next frame. */
	struct shm_channel *shm_channel;
	struct buffer buffer;
	/* The part of `buffer` that has been read but not yet returned. */
	size_t start, end;
};

/*
 * Receives and validates a frame, which stays valid until the next call. Returns -EPROTO if it is
 * malformed, -ETIMEDOUT at the deadline, or -ECONNRESET if the connection has ended.
 */
int channel_receive(struct inbox *inbox, struct frame *frame, nanoseconds deadline);

/* Frees the buffer, and leaves the socket open. */
void inbox_free(struct inbox *inbox);

/*
 * Enlarges a Unix socket's send buffer, as far as the kernel allows, so that the answers to a whole
 * read fit in it at once.
 */
void channel_widen(int socket);
