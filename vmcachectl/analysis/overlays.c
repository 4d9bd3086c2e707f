/* Checks where an overlay's backing path leads. See overlays.h. */
#include "vmcachectl/analysis/overlays.h"

char *backing_path_outside(const struct disk *disk, const struct mount_entry *mounts)
{
	char *path = disk_backing_path(disk);
	AUTO_FREE char *real = path && *path == '/' ? realpath(path, NULL) : NULL;
	bool is_outside = path && *path == '/';

	for (; is_outside && mounts; mounts = mounts->next)
		is_outside = !path_below(real ? real : path, mounts->mount_point);
	if (is_outside)
		return path;
	free(path);
	return NULL;
}
