/* Walks the files and directories that are named on the command line. */
#include <fcntl.h>
#include <fts.h>
#include <string.h>

#include "vmcachectl/ctl.h"

static int compare_names(const FTSENT **left, const FTSENT **right)
{
	return strcmp((*left)->fts_name, (*right)->fts_name);
}

int each_file(char *path, file_fn *visit, void *context)
{
	FTS *tree = fts_open((char *[]){ path, NULL }, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR,
			     compare_names);
	int status = EXIT_SUCCESS;

	if (!tree) {
		log_error("%s: %s", path, strerror(errno));
		return EXIT_FAILURE;
	}
	for (const FTSENT *entry; !(status & ENOUGH_FILES) && (entry = fts_read(tree));) {
		int kind = entry->fts_info;

		if (kind == FTS_DNR || kind == FTS_ERR || kind == FTS_NS ||
		    (kind == FTS_SLNONE && !entry->fts_level)) {
			log_error("%s: %s", entry->fts_path, strerror(entry->fts_errno ?: ENOENT));
			status = EXIT_FAILURE;
		} else if (kind == FTS_F || (kind == FTS_DEFAULT && !entry->fts_level)) {
			status |= visit(entry->fts_path, entry->fts_statp, context);
		}
	}
	fts_close(tree);
	return status & ~ENOUGH_FILES;
}

int open_untouched(const char *path, int flags)
{
	int fd = checked(open(path, O_RDONLY | O_CLOEXEC | O_NOATIME | flags));

	return fd == -EPERM ? checked(open(path, O_RDONLY | O_CLOEXEC | flags)) : fd;
}
