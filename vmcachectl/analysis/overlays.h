/*
 * Finds qcow2 overlays whose backing file QEMU would read past the cache. An absolute backing path
 * is used as it stands, so it stays outside a mount at a separate path.
 */
#pragma once

#include "common/sys/mounts.h"
#include "vmcachectl/analysis/disk.h"

#define OVERLAY_REMEDY                                                                       \
	"mount vmcachefs in place on that file's directory, or make the path relative with " \
	"qemu-img rebase -u"

/* Returns the backing path if it is absolute and on none of `mounts`, or NULL. Free it. */
char *backing_path_outside(const struct disk *disk, const struct mount_entry *mounts);
