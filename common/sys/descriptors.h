/* Passing descriptors over a Unix socket, along with bytes. */
#pragma once

#include <sys/socket.h>

#include "common/base/util.h"

#define MAX_DESCRIPTORS 2

/* One sendmsg(), with copies of up to MAX_DESCRIPTORS. Returns the bytes, or -1 and errno. */
ssize_t descriptors_send(int socket, struct msghdr message, const int *fds, size_t count);

/* One recvmsg(), which sets `message->msg_flags`. Each of `fds` that did not come is -1. */
ssize_t descriptors_receive(int socket, struct msghdr *message, int *fds, size_t count);

/* Closes those that are not negative, and makes them -1. */
void descriptors_close(int *fds, size_t count);
