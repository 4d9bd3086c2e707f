#include "supervisor/link.h"

#include <string.h>
#include <sys/socket.h>

#include "common/log.h"

union one_descriptor {
	struct cmsghdr header;
	char room[CMSG_SPACE(sizeof(int))];
};

int link_send(int link, struct link_header header, const void *bytes, size_t length, int fd)
{
	union one_descriptor control = { .room = "" };
	struct iovec pieces[] = { { &header, sizeof(header) }, { (void *)bytes, length } };
	struct msghdr message = { .msg_iov = pieces, .msg_iovlen = 2 };

	if (length > LINK_MOST_BYTES)
		return -EMSGSIZE;
	if (fd >= 0) {
		control.header = (struct cmsghdr){ .cmsg_len = CMSG_LEN(sizeof(fd)),
						   .cmsg_level = SOL_SOCKET,
						   .cmsg_type = SCM_RIGHTS };
		memcpy(CMSG_DATA(&control.header), &fd, sizeof(fd));
		message.msg_control = &control;
		message.msg_controllen = sizeof(control);
	}
	while (sendmsg(link, &message, MSG_NOSIGNAL) < 0) {
		/* These pass, and a record that is missing would be missed after a crash. */
		if (errno == ENOMEM || errno == ENOBUFS || errno == ETOOMANYREFS)
			sleep_for(MILLISECOND);
		else if (errno != EINTR)
			return -errno;
	}
	return 0;
}

struct link_message *link_receive(int link)
{
	static char bytes[LINK_MOST_BYTES];
	union one_descriptor control;
	struct link_header header;
	struct iovec pieces[] = { { &header, sizeof(header) }, { bytes, sizeof(bytes) } };
	struct msghdr received = { .msg_iov = pieces,
				   .msg_iovlen = 2,
				   .msg_control = &control,
				   .msg_controllen = sizeof(control) };
	struct link_message *message;
	ssize_t length;

	/* A side that dies with unread messages causes one ECONNRESET, ahead of those that it sent.
	 */
	do
		length = recvmsg(link, &received, MSG_CMSG_CLOEXEC);
	while (length < 0 && (errno == EINTR || errno == ECONNRESET));
	if (length < (ssize_t)sizeof(header))
		return NULL;
	length -= sizeof(header);
	message = must_alloc(sizeof(*message) + length + 1);
	*message = (struct link_message){ header, -1, length };
	memcpy(message->bytes, bytes, length);
	if (CMSG_FIRSTHDR(&received))
		memcpy(&message->fd, CMSG_DATA(&control.header), sizeof(int));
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
