/* The vmcachefs mounts that this process can see, and where their control sockets are. */
#pragma once

#include <sys/types.h>

#include "common/base/util.h"

struct mount_entry {
	struct mount_entry *next;
	char *mount_point, *image_dir;
	dev_t device; /* tells mounts apart, also across mount namespaces */
	uid_t owner;
};

/* Lists the mounts, newest first. It reads only /proc, so a hung mount cannot hang the caller. */
struct mount_entry *mounts_list(void);
void mounts_free(struct mount_entry **list);

/* Returns the mount on exactly this canonical path, or NULL. */
const struct mount_entry *mounts_find(const struct mount_entry *list, const char *mount_point);

/*
 * These return the directory of a user's control sockets, and the path of one mount's socket. The
 * caller frees the result.
 */
char *control_directory(uid_t owner);
char *control_socket_path(const struct mount_entry *mount);
