/* The control socket's name. The supervisor holds it, so clients queue up while no worker runs. */
#pragma once

#include "common/base/log.h"
#include "common/sys/mounts.h"

/* All zeros is none. */
struct control_socket {
	char *path;
	int directory;
	ino_t inode;
};

/* Returns the listening descriptor. Call control_socket_remove() also on error. */
int control_socket_open(struct control_socket *control, const struct mount_entry *mount,
			struct error_text *error_text);
void control_socket_remove(struct control_socket *control);
