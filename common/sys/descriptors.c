/* Builds and parses SCM_RIGHTS control messages. */
#include "common/sys/descriptors.h"

#include <string.h>

union control {
	struct cmsghdr header;
	char room[CMSG_SPACE(MAX_DESCRIPTORS * sizeof(int))];
};

ssize_t descriptors_send(int socket, struct msghdr message, const int *fds, size_t count)
{
	union control control = { .room = "" };

	if (count) {
		control.header = (struct cmsghdr){ .cmsg_len = CMSG_LEN(count * sizeof(int)),
						   .cmsg_level = SOL_SOCKET,
						   .cmsg_type = SCM_RIGHTS };
		memcpy(CMSG_DATA(&control.header), fds, count * sizeof(int));
		message.msg_control = &control;
		message.msg_controllen = CMSG_SPACE(count * sizeof(int));
	}
	return sendmsg(socket, &message, MSG_NOSIGNAL);
}

ssize_t descriptors_receive(int socket, struct msghdr *message, int *fds, size_t count)
{
	union control control;
	struct msghdr whole = *message;
	ssize_t length;

	whole.msg_control = &control;
	/* Leave room for exactly `count`, so that the kernel closes any further descriptors. */
	whole.msg_controllen = CMSG_LEN(count * sizeof(int));
	length = recvmsg(socket, &whole, MSG_CMSG_CLOEXEC);
	message->msg_flags = whole.msg_flags;
	memset(fds, -1, count * sizeof(int));
	if (length >= 0 && CMSG_FIRSTHDR(&whole) && control.header.cmsg_type == SCM_RIGHTS)
		memcpy(fds, CMSG_DATA(&control.header), control.header.cmsg_len - CMSG_LEN(0));
	return length;
}

void descriptors_close(int *fds, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		close_pointee(&fds[i]);
		fds[i] = -1;
	}
}
