/* Sends and receives frames on a non-blocking Unix socket to peerd. */
#include "common/proto/channel.h"

#include <poll.h>
#include <sched.h>

#include "common/sys/descriptors.h"
#include "common/sys/message.h"

#define INBOX_BYTES (sizeof(struct frame_header) + FRAME_MAX_BYTES)

bool channel_poll(int socket, short events, nanoseconds deadline)
{
	nanoseconds left = MAX(deadline - monotonic_now(), 0);

	return poll(&(struct pollfd){ socket, events, 0 }, 1,
		    deadline == NO_DEADLINE ? -1 : (int)howmany(left, MILLISECOND));
}

static void yield_thread(void)
{
	sched_yield();
}

static struct channel_waits waits = { channel_poll, yield_thread };

void channel_use_waits(struct channel_waits others)
{
	waits = others;
}

static int await(int socket, short events, nanoseconds deadline)
{
	return waits.await_socket(socket, events, deadline) ? 0 : -ETIMEDOUT;
}

void channel_widen(int socket)
{
	setsockopt(socket, SOL_SOCKET, SO_SNDBUF, &(int){ MIB }, sizeof(int));
}

/* Sends HELLO. It always fits in a new socket's buffer, so there is no short write to handle. */
static int greet(int socket, struct hello hello, const int *fds, size_t count)
{
	struct frame_header header = { .length = sizeof(hello),
				       .type = FRAME_HELLO,
				       .flags = FEATURES };
	struct iovec pieces[] = { { &header, sizeof(header) }, { &hello, sizeof(hello) } };
	struct msghdr message = { .msg_iov = pieces, .msg_iovlen = ARRAY_SIZE(pieces) };

	return descriptors_send(socket, message, fds, count) < 0 ? -errno : 0;
}

int channel_open_with(const char *path, struct hello hello, const int *fds, size_t count)
{
	AUTO_CLOSE int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	struct sockaddr_un address;
	int error = checked(fd) < 0 ? -errno : unix_address(path, &address);

	if (!error)
		error = checked(connect(fd, (struct sockaddr *)&address, sizeof(address)));
	if (!error)
		channel_widen(fd);
	return error ?: greet(fd, hello, fds, count) ?: take_fd(&fd);
}

int channel_send(int socket, struct frame_header header, const struct iovec *body, size_t pieces,
		 nanoseconds deadline)
{
	struct iovec all[FRAME_MAX_BLOCKS + 2] = { { &header, sizeof(header) } };
	struct msghdr message = { .msg_iov = all, .msg_iovlen = pieces + 1 };

	header.length = 0;
	for (size_t i = 0; i < pieces; i++) {
		all[i + 1] = body[i];
		header.length += body[i].iov_len;
	}
	while (message.msg_iovlen) {
		ssize_t sent = sendmsg(socket, &message, MSG_NOSIGNAL);
		int error = sent >= 0	      ? 0
			    : errno == EAGAIN ? await(socket, POLLOUT, deadline)
					      : -errno;

		if (error)
			return error;
		for (; message.msg_iovlen && sent >= (ssize_t)message.msg_iov->iov_len;
		     message.msg_iovlen--)
			sent -= (ssize_t)message.msg_iov++->iov_len;
		if (sent > 0) {
			message.msg_iov->iov_base = (char *)message.msg_iov->iov_base + sent;
			message.msg_iov->iov_len -= sent;
		}
	}
	return 0;
}

/* Reads until the inbox holds at least `wanted` bytes. */
static int fill(struct inbox *inbox, size_t wanted, nanoseconds deadline)
{
	uint8_t *bytes = inbox->buffer.bytes;
	bool must_wait = false;

	if (inbox->start == inbox->end || inbox->start + wanted > INBOX_BYTES) {
		memmove(bytes, bytes + inbox->start, inbox->end - inbox->start);
		inbox->end -= inbox->start;
		inbox->start = 0;
	}
	while (inbox->end - inbox->start < wanted) {
		/* Read only a little ahead, since the surplus may have to be moved later. */
		size_t limit = MIN(INBOX_BYTES, inbox->start + wanted + 2 * BLOCK_BYTES);
		/*
		 * The rest of a frame usually arrives with its start, so try reading before
		 * waiting.
		 */
		int error = inbox->end > inbox->start && !must_wait
				    ? 0
				    : await(inbox->socket, POLLIN, deadline);
		ssize_t got =
			error ? 0 : read(inbox->socket, bytes + inbox->end, limit - inbox->end);

		must_wait = got < 0;
		if (!got || (got < 0 && errno != EAGAIN))
			return error ?: -ECONNRESET;
		inbox->end += MAX(got, 0);
	}
	return 0;
}

int channel_receive(struct inbox *inbox, struct frame *frame, nanoseconds deadline)
{
	const size_t header_bytes = sizeof(frame->header);
	int error;

	if (!inbox->buffer.bytes)
		inbox->buffer = buffer_get(INBOX_BYTES);
	if (!inbox->buffer.bytes)
		return -ENOMEM;
	if (inbox->shm_channel) {
		inbox->start = 0;
		inbox->end =
			shm_channel_await(inbox->shm_channel, inbox->buffer.bytes, waits.yield);
		inbox->shm_channel = NULL;
	}
	error = fill(inbox, header_bytes, deadline);
	if (error)
		return error;
	memcpy(&frame->header, inbox->buffer.bytes + inbox->start, header_bytes);
	error = frame_check_header(&frame->header)
			? -EPROTO
			: fill(inbox, header_bytes + frame->header.length, deadline);
	if (error)
		return error;
	frame->body = inbox->buffer.bytes + inbox->start + header_bytes;
	inbox->start += header_bytes + frame->header.length;
	return frame_check_body(frame) ? -EPROTO : 0;
}

void inbox_free(struct inbox *inbox)
{
	buffer_put(&inbox->buffer);
}
