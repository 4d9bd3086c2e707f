/*
 * Creates and removes the control socket. The supervisor keeps it open, so clients queue up while
 * no worker runs.
 */
#pragma once

#include "common/base/log.h"
#include "common/sys/mounts.h"

/* All zeros means that there is no socket. */
struct control_socket {
	char *path;
	int directory;
	ino_t inode;
};

/* Returns the listening descriptor. Call control_socket_remove() also on error. */
int control_socket_open(struct control_socket *control, const struct mount_entry *mount,
			struct error_text *error_text);
void control_socket_remove(struct control_socket *control);
