/* The mounts that this process can see, and where the control sockets of vmcachefs are. */
#pragma once

#include <sys/types.h>

#include "common/base/util.h"

#define GLUSTERFS_TYPE "fuse.glusterfs"

struct mount_entry {
	struct mount_entry *next;
	uint64_t id, parent_id;
	char *mount_point, *type;
	char *source; /* for vmcachefs, the image directory */
	char *root;   /* the directory of the filesystem that is mounted */
	dev_t device; /* tells mounts apart, also across mount namespaces */
	uid_t owner;  /* of a FUSE mount */
};

/*
 * These list the vmcachefs mounts, and all mounts, newest first. They read only /proc, so a hung
 * mount cannot hang the caller.
 */
struct mount_entry *mounts_list(void);
struct mount_entry *mounts_list_all(void);
void mounts_free(struct mount_entry **list);

/* Returns the mount on exactly this canonical path, or NULL. */
const struct mount_entry *mounts_find(const struct mount_entry *list, const char *mount_point);

const struct mount_entry *mounts_find_id(const struct mount_entry *list, uint64_t id);

/*
 * `path` is a canonical path that used to lead to a directory on the mount `id`. Returns the mount
 * that now makes it lead elsewhere, or NULL. A vmcachefs mount does not count, since it shows the
 * same files. `all` is from mounts_list_all().
 */
const struct mount_entry *mounts_find_cover(const struct mount_entry *all, uint64_t id,
					    const char *path);

/*
 * These return the directory of a user's control sockets, and the path of one mount's socket. The
 * caller frees the result.
 */
char *control_directory(uid_t owner);
char *control_socket_path(const struct mount_entry *mount);
