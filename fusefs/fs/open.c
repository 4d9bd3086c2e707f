/* The handlers of requests that open, create and close files. */
#include <fcntl.h>

#include "fs/access_time.h"
#include "fs/caller.h"
#include "fs/internal.h"
#include "fs/lock_owner.h"
#include "fs/locks.h"
#include "fs/open_reply.h"
#include "fs/replay_record.h"
#include "fs/root_watch.h"

/*
 * The open flags that reach the backing file. O_APPEND and O_TRUNC do not, since the kernel gives
 * each append its offset, and truncates by a separate request.
 */
#define PASSED_OPEN_FLAGS (O_ACCMODE | O_SYNC | O_DSYNC | O_NOATIME)

/*
 * Makes the handle. The opener becomes a quota member at once, so it has its floor before it reads.
 */
static int open_image(fuse_req_t request, fuse_ino_t id, int fd, struct fuse_file_info *info)
{
	WITH_REQUEST_CONTEXT(request_context, request);
	struct handles *handles = &fs_of(request)->handles;
	int error = handle_open(handles, id, fd, request_process(&request_context),
				caller_credentials(request), &info->fh);
	CLEANUP(handle_put) struct handle *handle = error ? NULL : handle_get(handles, info->fh);

	if (!handle)
		return error;
	handle_add_member(handle, request_context.owner);
	access_time_recheck(handle->node);
	return 0;
}

static int passed_flags(fuse_req_t request, int flags)
{
	/* Only root may ask for O_NOATIME on files that are not its own. */
	return (flags & PASSED_OPEN_FLAGS) |
	       (fs_of(request)->no_atime && !geteuid() ? O_NOATIME : 0);
}

static int open_existing(fuse_req_t request, int path_fd, int flags)
{
	int fd = backing_reopen(path_fd, passed_flags(request, flags));

	/* A file that has the append-only flag can be opened for writing in no other way. */
	if (fd == -EPERM && flags & O_APPEND)
		return backing_reopen(path_fd, passed_flags(request, flags) | O_APPEND);
	return fd;
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
	struct fs *fs = fs_of(request);
	WITH_NODE(path_fd, request, id);
	int fd = path_fd < 0 ? path_fd : open_existing(request, path_fd, info->flags);
	int error = fd < 0 ? fd : open_image(request, id, fd, info);

	if (error)
		reply_status(request, error);
	else if (reply_opened(request, NULL, info->fh))
		handle_release(&fs->handles, info->fh);
}

/*
 * Opens a file that an earlier worker created for this request. Its creator may open it whatever
 * its mode, so the mode is widened for a moment if necessary.
 */
static int open_as_creator(int directory, const char *name, int flags)
{
	AUTO_CLOSE int file = open_beneath(directory, name);
	int fd = file < 0 ? file : backing_reopen(file, flags);
	struct stat status;

	if (fd == -EACCES && !fstat(file, &status) &&
	    !chmod(fd_path(file).text, status.st_mode | S_IRUSR | S_IWUSR)) {
		fd = backing_reopen(file, flags);
		chmod(fd_path(file).text, status.st_mode);
	}
	return fd;
}

/* An empty name asks for an O_TMPFILE. */
static int create_file(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
		       int flags, struct replay_record *record)
{
	WITH_NODE(directory, request, parent);
	WITH_CREDENTIALS(caller_credentials(request));
	mode_t masked = caller_apply_umask(request, mode);
	int passed = passed_flags(request, flags), fd;

	if (directory < 0)
		return directory;
	if (!*name)
		return root_is_hidden()
			       ? -ESTALE
			       : checked(openat(directory, ".",
						passed | O_TMPFILE | (flags & O_EXCL) | O_CLOEXEC,
						masked));
	if (already_created(record, directory, name))
		return open_as_creator(directory, name, passed);
	fd = backing_create(directory, name, passed, masked);
	/* It appeared behind the mount: the kernel must look again, and check its permissions. */
	return fd == -EEXIST && !(flags & O_EXCL) ? -ESTALE : fd;
}

/* Also handles TMPFILE; see disguise() in loop.c. */
static void on_create(fuse_req_t request, fuse_ino_t parent, const char *given_name, mode_t mode,
		      struct fuse_file_info *info)
{
	const char *name = (info->flags & O_TMPFILE) == O_TMPFILE ? "" : given_name;
	WITH_REPLAY_RECORD(record);
	AUTO_CLOSE int fd = create_file(request, parent, name, mode, info->flags, &record);
	struct fuse_entry_param entry = { 0 };
	struct fs *fs = fs_of(request);
	int error = fd < 0 ? fd : node_enter(&fs->nodes, parent, name, fd, &entry.ino, &entry.attr);

	if (!error && !*name)
		node_moved(&fs->nodes, fd, 0, NULL);
	if (!error)
		error = open_image(request, entry.ino, take_fd(&fd), info);
	if (error)
		reply_status(request, error);
	else if (reply_opened(request, &entry, info->fh))
		handle_release(&fs->handles, info->fh);
	else
		return;
	node_forget(&fs->nodes, entry.ino, 1);
}

/*
 * FLUSH is sent for each close(), which waits for the reply. RELEASE follows the last close, but
 * nobody waits for it. So whatever must be done before close() returns is done here.
 */
static void on_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
	WITH_HANDLE(handle, request, info);

	(void)id;
	if (handle->writable || holds_guest_locks(handle, info->lock_owner))
		image_hand_over(handle->image);
	else
		image_await_learning(handle->image);
	access_time_await(handle->node);
	locks_flush(handle, info->lock_owner);
	reply_status(request, 0);
}

static void on_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
	(void)id;
	handle_release(&fs_of(request)->handles, info->fh);
	reply_status(request, 0);
}

void add_open_operations(struct fuse_lowlevel_ops *operations)
{
	operations->open = on_open;
	operations->create = on_create;
	operations->flush = on_flush;
	operations->release = on_release;
	operations->releasedir = on_release;
}
