/* The handlers of requests that open, list and sync directories. */
#include <fcntl.h>

#include "fs/internal.h"
#include "fs/root_watch.h"

static void on_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
	struct fs *fs = fs_of(request);
	WITH_NODE(path_fd, request, id);
	int fd = path_fd < 0	    ? path_fd
		 : root_is_hidden() ? -ESTALE
				    : reopen(path_fd, O_RDONLY | O_DIRECTORY);
	int error =
		fd < 0 ? fd
		       : handle_open(&fs->handles, id, fd, 0, (struct credentials){ 0 }, &info->fh);

	if (error)
		reply_status(request, error);
	else if (fuse_reply_open(request, info))
		handle_release(&fs->handles, info->fh);
}

/* Fills `buffer` with the entries from `offset` on. Returns the bytes used, or a negative errno. */
static int list_entries(fuse_req_t request, struct handle *handle, char *buffer, size_t size,
			off_t offset)
{
	uint64_t mask = handle->node->inode ^
			node_shown_inode(handle->handles->nodes, handle->node, handle->backing.fd);
	size_t used = 0;
	WITH_LOCK(&handle->listing);

	if (!offset)
		rewinddir(handle->directory);
	else if (offset != handle->position)
		seekdir(handle->directory, offset);
	for (;;) {
		const struct dirent *entry;
		size_t needed;

		errno = 0;
		entry = readdir(handle->directory);
		if (!entry)
			return used ? (int)used : -errno;
		handle->position = entry->d_off;
		needed = fuse_add_direntry(request, buffer + used, size - used, entry->d_name,
					   &(struct stat){ .st_ino = entry->d_ino ^ mask,
							   .st_mode = DTTOIF(entry->d_type) },
					   entry->d_off);
		if (needed > size - used)
			return (int)used;
		used += needed;
	}
}

static void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
		       struct fuse_file_info *info)
{
	WITH_HANDLE(handle, request, info);
	AUTO_FREE char *buffer = must_alloc(size);
	int used = list_entries(request, handle, buffer, size, offset);

	(void)id;
	if (used < 0)
		reply_status(request, used);
	else
		fuse_reply_buf(request, buffer, used);
}

static void on_fsyncdir(fuse_req_t request, fuse_ino_t id, int data_only,
			struct fuse_file_info *info)
{
	WITH_HANDLE(handle, request, info);

	(void)id, (void)data_only;
	reply_status(request, checked(fsync(handle->backing.fd)));
}

void add_directory_operations(struct fuse_lowlevel_ops *operations)
{
	operations->opendir = on_opendir;
	operations->readdir = on_readdir;
	operations->fsyncdir = on_fsyncdir;
}
