/*
 * Notices when storage is mounted on the image directory after we have opened it.
 *
 * Our descriptor then leads to the directory that the new mount hides, and new images would land
 * there, usually on the root disk. Following the new mount would change the identity of every file
 * under the guests that have one open. So the mount refuses to look up names until the storage is
 * unmounted again or vmcachefs is restarted. Files that are open keep working.
 */
#pragma once

#include <stdbool.h>

/* Borrows `image_dir`, which is the path that `root` was opened by, until root_watch_stop(). */
void root_watch_start(int root, const char *image_dir);
void root_watch_stop(void);

/* Any thread may ask. It costs one poll() unless the host's mounts have changed. */
bool root_is_hidden(void);
