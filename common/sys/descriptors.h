/* Passes descriptors over a Unix socket, along with bytes. `count` is at most MAX_DESCRIPTORS. */
#pragma once

#include <sys/socket.h>

#include "common/base/util.h"

#define MAX_DESCRIPTORS 2

/* Does one sendmsg() with copies of `fds`. Returns the bytes sent, or -1 with errno set. */
ssize_t descriptors_send(int socket, struct msghdr message, const int *fds, size_t count);

/*
 * Does one recvmsg(), returns its result and sets `message->msg_flags`. Entries of `fds` for which
 * no descriptor arrived are set to -1.
 */
ssize_t descriptors_receive(int socket, struct msghdr *message, int *fds, size_t count);

/* Closes each descriptor that is not negative, and sets it to -1. */
void descriptors_close(int *fds, size_t count);
