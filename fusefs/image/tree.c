/* Walks the image directory, for the sweep and for background indexing. */
#include <dirent.h>
#include <fcntl.h>

#include "image/internal.h"

/* An image that lies deeper than this is not found, which costs only its digests. */
#define MAX_DEPTH 64

struct walk {
	struct image_set *set;
	tree_visit_fn *visit;
	void *context;
	bool incomplete;
};

static void note_failure(struct walk *walk)
{
	walk->incomplete |= errno != ENOENT && errno != EACCES;
}

static void walk_directory(struct walk *walk, int parent, const char *name, const char *prefix,
			   int depth)
{
	int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
	DIR *directory = fd < 0 ? NULL : fdopendir(fd);
	const struct dirent *entry;

	if (!directory) {
		note_failure(walk);
		close_pointee(&fd);
		return;
	}
	while (!walk->set->stopping && (entry = readdir(directory))) {
		AUTO_FREE char *path =
			must_format("%s%s%s", prefix, depth ? "/" : "", entry->d_name);
		struct stat status;

		if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, ".."))
			continue;
		if (fstatat(fd, entry->d_name, &status, AT_SYMLINK_NOFOLLOW) < 0)
			note_failure(walk);
		else if (S_ISREG(status.st_mode))
			walk->visit(&status, path, walk->context);
		else if (S_ISDIR(status.st_mode) && depth < MAX_DEPTH)
			walk_directory(walk, fd, entry->d_name, path, depth + 1);
	}
	closedir(directory);
}

bool tree_walk(struct image_set *set, tree_visit_fn *visit, void *context)
{
	struct walk walk = { set, visit, context, false };

	walk_directory(&walk, set->root, ".", "", 0);
	return !walk.incomplete && !set->stopping;
}
