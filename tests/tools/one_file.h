/* What the benchmark's FUSE servers share. Each is mounted on a file, and is that one file. */
#pragma once

#include <err.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <sys/mman.h>

#include "common/util.h"

/* As vmcachefs agrees them with the kernel, so that both get the same requests. */
#define MOST_BACKGROUND 4096
#define MOST_BYTES MIB

static struct stat file_status;

static inline int open_file(const char *path, int flags)
{
	int fd = open(path, flags);

	if (fd < 0 || fstat(fd, &file_status))
		err(1, "%s", path);
	return fd;
}

/* Returns a private copy of the file. */
static inline char *load_file(const char *path)
{
	AUTO_CLOSE int fd = open_file(path, O_RDONLY);
	char *bytes = mmap(NULL, file_status.st_size, PROT_READ | PROT_WRITE,
			   MAP_PRIVATE | MAP_POPULATE, fd, 0);

	if (bytes == MAP_FAILED)
		err(1, "%s", path);
	return bytes;
}

static inline size_t within_file(size_t length, off_t offset)
{
	return offset < file_status.st_size ? MIN(length, (size_t)(file_status.st_size - offset))
					    : 0;
}

static inline void on_init(void *context, struct fuse_conn_info *connection)
{
	(void)context;
	connection->want &= ~FUSE_CAP_SPLICE_READ;
	connection->max_write = MOST_BYTES;
	connection->max_background = MOST_BACKGROUND;
	connection->congestion_threshold = MOST_BACKGROUND;
}

static inline void on_getattr(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	(void)node, (void)info;
	fuse_reply_attr(request, &file_status, 3600);
}

static inline void on_open(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	(void)node;
	info->direct_io = true;
	fuse_reply_open(request, info);
}

/* The caller's operations are those that read and write. */
static inline struct fuse_session *mount_file(const char *point,
					      struct fuse_lowlevel_ops operations)
{
	char *words[] = { program_invocation_short_name, NULL };
	CLEANUP(fuse_opt_free_args) struct fuse_args arguments = FUSE_ARGS_INIT(1, words);
	struct fuse_session *session;

	operations.init = on_init;
	operations.getattr = on_getattr;
	operations.open = on_open;
	session = fuse_session_new(&arguments, &operations, sizeof(operations), NULL);
	if (!session || fuse_session_mount(session, point))
		errx(1, "%s: cannot mount", point);
	return session;
}
