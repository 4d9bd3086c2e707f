/*
 * Creates and removes the mount in the kernel. Its FUSE connection lasts as long as the supervisor
 * or a worker has the device open.
 */
#pragma once

#include "common/sys/mounts.h"
#include "config/arguments.h"
#include "supervisor/records.h"

struct fuse_session;

struct kernel_mount {
	struct fuse_session *session;
	struct mount_entry *list;
	const struct mount_entry *entry; /* this mount's entry in `list` */
};

/* Mounts, and stores RECORD_DEVICE. Call kernel_mount_close() even if this fails. */
int kernel_mount_open(struct kernel_mount *mount, const struct arguments *arguments,
		      struct records *records, struct error_text *error_text);
void kernel_mount_close(struct kernel_mount *mount);

/* Returns whether the kernel has ended the connection, by an unmount or an abort. */
bool kernel_mount_is_gone(const struct kernel_mount *mount);

/*
 * Unmounts lazily, so open files keep working until they are closed. Does nothing unless the mount
 * at `mount_point` is the one with this device number.
 */
void detach_mount(const char *mount_point, dev_t device);
