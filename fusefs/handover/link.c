/* Sends and receives single messages on the link between the supervisor and a worker. */
#include "handover/link.h"

#include <string.h>

#include "common/base/log.h"
#include "common/sys/descriptors.h"

int link_send(int link, struct link_header header, const void *bytes, size_t length, int fd)
{
	struct iovec pieces[] = { { &header, sizeof(header) }, { (void *)bytes, length } };
	struct msghdr message = { .msg_iov = pieces, .msg_iovlen = 2 };

	if (length > LINK_MAX_BYTES)
		return -EMSGSIZE;
	while (descriptors_send(link, message, &fd, fd >= 0) < 0) {
		/* These errors are temporary. Retry, since recovery depends on every record. */
		if (errno == ENOMEM || errno == ENOBUFS || errno == ETOOMANYREFS)
			sleep_for(MILLISECOND);
		else if (errno != EINTR)
			return -errno;
	}
	return 0;
}

struct link_message *link_receive(int link)
{
	static char bytes[LINK_MAX_BYTES];
	struct link_header header;
	struct iovec pieces[] = { { &header, sizeof(header) }, { bytes, sizeof(bytes) } };
	struct msghdr received = { .msg_iov = pieces, .msg_iovlen = 2 };
	struct link_message *message;
	ssize_t length;
	int fd;

	/*
	 * If the other side died with messages unread, one receive fails with ECONNRESET. The
	 * messages that it had sent are still queued behind that error, so keep reading.
	 */
	do
		length = descriptors_receive(link, &received, &fd, 1);
	while (length < 0 && (errno == EINTR || errno == ECONNRESET));
	if (length < (ssize_t)sizeof(header))
		return NULL;
	length -= sizeof(header);
	message = must_alloc(sizeof(*message) + length + 1);
	*message = (struct link_message){ header, fd, length };
	memcpy(message->bytes, bytes, length);
	if (received.msg_flags & MSG_CTRUNC)
		log_once("too many open files, so some would not outlive a restart; raise the "
			 "limit");
	return message;
}

void link_message_free(struct link_message **message)
{
	if (*message)
		close_pointee(&(*message)->fd);
	free(*message);
	*message = NULL;
}
