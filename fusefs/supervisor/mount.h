/* The mount in the kernel, which lasts as long as the supervisor or a worker has its device open.
 */
#pragma once

#include "common/sys/mounts.h"
#include "config/arguments.h"
#include "supervisor/records.h"

struct fuse_session;

struct kernel_mount {
	struct fuse_session *session;
	struct mount_entry *list;
	const struct mount_entry *entry; /* in that list */
};

/* Mounts, and puts RECORD_DEVICE. Call kernel_mount_close() also on error. */
int kernel_mount_open(struct kernel_mount *mount, const struct arguments *arguments,
		      struct records *records, struct error_text *error_text);
void kernel_mount_close(struct kernel_mount *mount);

bool kernel_mount_is_gone(const struct kernel_mount *mount);

/* Takes a mount out of the tree. Files that are open keep working until they are closed. */
void detach_mount(const char *mount_point, dev_t device);
