/* The handlers of requests for attributes, extended attributes and filesystem statistics. */
#include <fcntl.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>

#include "fs/access_time.h"
#include "fs/caller.h"
#include "fs/internal.h"
#include "fs/loop.h"
#include "fs/replay_record.h"
#include "fs/size.h"

static struct statx_timestamp timestamp_of(struct timespec time)
{
	return (struct statx_timestamp){ .tv_sec = time.tv_sec, .tv_nsec = time.tv_nsec };
}

/* Builds the kernel's fuse_statx_out, which libfuse 3.14 does not know. It holds a statx. */
static void reply_statx(fuse_req_t request, const struct stat *status, nanoseconds birth)
{
	struct {
		uint64_t no_timeout[4];
		struct statx status;
	} reply = { .status = {
			    .stx_mask = STATX_BASIC_STATS | (birth > 0 ? STATX_BTIME : 0),
			    .stx_blksize = status->st_blksize,
			    .stx_nlink = status->st_nlink,
			    .stx_uid = status->st_uid,
			    .stx_gid = status->st_gid,
			    .stx_mode = status->st_mode,
			    .stx_ino = status->st_ino,
			    .stx_size = status->st_size,
			    .stx_blocks = status->st_blocks,
			    .stx_atime = timestamp_of(status->st_atim),
			    .stx_btime = { .tv_sec = birth / SECOND, .tv_nsec = birth % SECOND },
			    .stx_ctime = timestamp_of(status->st_ctim),
			    .stx_mtime = timestamp_of(status->st_mtim),
			    .stx_rdev_major = major(status->st_rdev),
			    .stx_rdev_minor = minor(status->st_rdev),
		    } };

	fuse_reply_buf(request, (const char *)&reply, sizeof(reply));
}

static void reply_attributes(fuse_req_t request, fuse_ino_t id, int fd, int error)
{
	const struct node *node = node_of_request(&fs_of(request)->nodes, id);
	struct stat status;

	if (!error)
		error = fd < 0 ? fd : node_stat(&fs_of(request)->nodes, id, fd, &status);
	if (error)
		reply_status(request, error);
	else if (request_is_statx())
		reply_statx(request, &status, node ? node->birth : 0);
	else
		fuse_reply_attr(request, &status, 0);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
	WITH_NODE(fd, request, id);

	(void)info;
	reply_attributes(request, id, fd, 0);
}

static int set_size(struct fs *fs, struct node *node, int fd, const struct fuse_file_info *info,
		    uint64_t size)
{
	CLEANUP(handle_put)
	struct handle *handle = info ? handle_use(&fs->handles, info->fh) : NULL;
	AUTO_CLOSE int writable = -1;
	struct image *image;
	int error;
	WITH_TASK_LOCK(&node->sizing);

	if (handle && handle->writable)
		return size_truncate(handle, size);
	writable = backing_reopen(fd, O_WRONLY);
	error = writable < 0 ? writable : image_open(fs->images, writable, &image);
	if (error)
		return error;
	error = image_add_writer(image, false);
	if (!error) {
		error = image_truncate(image, &(struct backing){ .fd = writable, .direct = -1 },
				       size);
		image_hand_over(image);
		image_remove_writer(image);
	}
	image_close(image);
	return error;
}

static struct timespec chosen_time(struct timespec time, bool set, bool now)
{
	if (now || !set)
		time.tv_nsec = now ? UTIME_NOW : UTIME_OMIT;
	return time;
}

static int set_metadata(int fd, const struct stat *wanted, int fields)
{
	const struct timespec times[] = {
		chosen_time(wanted->st_atim, fields & FUSE_SET_ATTR_ATIME,
			    fields & FUSE_SET_ATTR_ATIME_NOW),
		chosen_time(wanted->st_mtim, fields & FUSE_SET_ATTR_MTIME,
			    fields & FUSE_SET_ATTR_MTIME_NOW),
	};

	if (fields & (FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID) &&
	    fchownat(fd, "", fields & FUSE_SET_ATTR_UID ? wanted->st_uid : (uid_t)-1,
		     fields & FUSE_SET_ATTR_GID ? wanted->st_gid : (gid_t)-1, AT_EMPTY_PATH) < 0)
		return -errno;
	if (fields & FUSE_SET_ATTR_MODE && chmod(fd_path(fd).text, wanted->st_mode & ~S_IFMT) < 0)
		return -errno;
	if (fields & (FUSE_SET_ATTR_ATIME | FUSE_SET_ATTR_MTIME))
		return checked(utimensat(AT_FDCWD, fd_path(fd).text, times, 0));
	return 0;
}

/*
 * Returns the fields without an owner or mode that the file has already. Setting those would only
 * move the ctime, and so cost every other host the image's digests. A chown also clears set-ID
 * bits, so it is made if there are any.
 */
static int without_unchanged(int fd, const struct stat *wanted, int fields)
{
	const int owner = FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID;
	struct statx now;

	if (!(fields & (owner | FUSE_SET_ATTR_MODE)) ||
	    statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC,
		  STATX_TYPE | STATX_MODE | STATX_UID | STATX_GID, &now) < 0 ||
	    !S_ISREG(now.stx_mode) || now.stx_mode & (S_ISUID | S_ISGID))
		return fields;
	if ((!(fields & FUSE_SET_ATTR_UID) || wanted->st_uid == now.stx_uid) &&
	    (!(fields & FUSE_SET_ATTR_GID) || wanted->st_gid == now.stx_gid))
		fields &= ~owner;
	return (wanted->st_mode ^ now.stx_mode) & ~S_IFMT ? fields : fields & ~FUSE_SET_ATTR_MODE;
}

static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int fields,
		       struct fuse_file_info *info)
{
	WITH_NODE(fd, request, id);
	struct node *node = node_of_request(&fs_of(request)->nodes, id);
	struct change *change;
	int error = node ? MIN(fd, 0) : -ESTALE;

	if (!error && fields & FUSE_SET_ATTR_SIZE) {
		error = set_size(fs_of(request), node, fd, info, wanted->st_size);
		/*
		 * Truncating has already set the mtime, and unlike utimensat() needs no ownership.
		 */
		if (fields & FUSE_SET_ATTR_MTIME_NOW)
			fields &= ~(FUSE_SET_ATTR_MTIME | FUSE_SET_ATTR_MTIME_NOW);
	}
	if (!error)
		fields = without_unchanged(fd, wanted, fields);
	if (!error && fields & (FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID | FUSE_SET_ATTR_MODE |
				FUSE_SET_ATTR_ATIME | FUSE_SET_ATTR_MTIME)) {
		change = metadata_begin(fs_of(request)->images, fd);
		error = set_metadata(fd, wanted, fields);
		metadata_end(change);
		access_time_recheck(node);
	}
	reply_attributes(request, id, fd, error);
}

static void on_statfs(fuse_req_t request, fuse_ino_t id)
{
	WITH_NODE(fd, request, id);
	struct statvfs status;
	int error = fd < 0 ? fd : checked(fstatvfs(fd, &status));

	if (error)
		reply_status(request, error);
	else
		fuse_reply_statfs(request, &status);
}

/*
 * Removes the "trusted." names from a list, and returns its new length. The backing filesystem
 * lists them because we are root, but the caller is not.
 */
static int hide_trusted(char *names, int length)
{
	int kept = 0;

	for (int at = 0, size; at < length; at += size) {
		size = (int)strlen(names + at) + 1;
		if (strncmp(names + at, "trusted.", strlen("trusted.")) != 0) {
			memmove(names + kept, names + at, size);
			kept += size;
		}
	}
	return kept;
}

/* If `name` is NULL, this lists the names. A size of 0 asks for the size that is needed. */
static void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
	WITH_NODE(fd, request, id);
	AUTO_FREE char *value = must_alloc(size);
	int length = fd;

	if (fd >= 0)
		length = checked((int)(name ? getxattr(fd_path(fd).text, name, value, size)
					    : listxattr(fd_path(fd).text, value, size)));
	/*
	 * The kernel asks for the ACL in every permission check, and would take EOPNOTSUPP as a
	 * denial of access.
	 */
	if (length == -EOPNOTSUPP && name && !strncmp(name, "system.posix_acl_", 17))
		length = -ENODATA;
	if (length > 0 && size && !name && fuse_req_ctx(request)->uid)
		length = hide_trusted(value, length);
	if (length < 0)
		reply_status(request, length);
	else if (size)
		fuse_reply_buf(request, value, length);
	else
		fuse_reply_xattr(request, length);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
	on_getxattr(request, id, NULL, size);
}

/*
 * Returns whether an earlier worker has already made this change, and puts the replay record if it
 * is still to be made. Only a removal or an exclusive creation fails when repeated.
 */
static bool xattr_already_changed(struct replay_record *record, int fd, const char *name,
				  bool removing, int flags)
{
	if (!removing && !(flags & XATTR_CREATE))
		return false;
	if ((getxattr(fd_path(fd).text, name, NULL, 0) >= 0) != removing)
		return record->repeated;
	replay_record_note(record, 0);
	return false;
}

/*
 * See without_unchanged(). Setting an ACL or a security label has side effects, so that is never
 * left out. NFS caches the values until it finds that the ctime has moved.
 */
static bool xattr_has_value(int fd, const char *name, const char *value, size_t size, int flags)
{
	AUTO_FREE char *now = must_alloc(size + 1);

	return value && !(flags & XATTR_CREATE) &&
	       (!strncmp(name, "user.", strlen("user.")) ||
		!strncmp(name, "trusted.", strlen("trusted."))) &&
	       !statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_CTIME,
		      &(struct statx){ 0 }) &&
	       getxattr(fd_path(fd).text, name, now, size + 1) == (ssize_t)size &&
	       !memcmp(now, value, size);
}

static int change_xattr(fuse_req_t request, int fd, const char *name, const char *value,
			size_t size, int flags)
{
	WITH_CREDENTIALS(caller_limits(request, fd));

	return checked(value ? setxattr(fd_path(fd).text, name, value, size, flags)
			     : removexattr(fd_path(fd).text, name));
}

/* If `value` is NULL, this removes the attribute. */
static void on_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
			size_t size, int flags)
{
	WITH_REPLAY_RECORD(record);
	WITH_NODE(fd, request, id);
	struct change *change;
	int error = MIN(fd, 0);

	if (!error && !xattr_already_changed(&record, fd, name, !value, flags) &&
	    !xattr_has_value(fd, name, value, size, flags)) {
		change = metadata_begin(fs_of(request)->images, fd);
		error = change_xattr(request, fd, name, value, size, flags);
		metadata_end(change);
	}
	reply_status(request, error);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
	on_setxattr(request, id, name, NULL, 0, 0);
}

void add_attribute_operations(struct fuse_lowlevel_ops *operations)
{
	operations->getattr = on_getattr;
	operations->setattr = on_setattr;
	operations->statfs = on_statfs;
	operations->getxattr = on_getxattr;
	operations->listxattr = on_listxattr;
	operations->setxattr = on_setxattr;
	operations->removexattr = on_removexattr;
}
