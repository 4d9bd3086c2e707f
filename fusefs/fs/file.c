/*
 * The handlers of requests that read, write and sync open files. on_read() and on_write()
 * run as tasks, and must not block (see engine/engine.h). The others run on helper threads.
 */
#include <fcntl.h>

#include "common/stats/latency.h"
#include "fs/access_time.h"
#include "fs/caller.h"
#include "fs/internal.h"
#include "fs/lock_owner.h"
#include "fs/loop.h"
#include "fs/pages.h"
#include "fs/size.h"

/*
 * What an O_DIRECT open must align to, whatever the storage's sectors. QEMU probes for this; if a
 * one-byte read worked it would assume 4096, and turn each 512-byte write into a read and a write.
 */
#define DIRECT_ALIGNMENT SECTOR_BYTES

static bool is_misaligned(const struct fuse_file_info *info, off_t offset, size_t size)
{
	return info->flags & O_DIRECT && (offset | size) % DIRECT_ALIGNMENT;
}

/* Sends the reply to a read. */
static void deliver(void *request, const struct iovec *pieces, size_t count)
{
	/*
	 * Touch every page first. If the worker were killed while the kernel had to fault one in,
	 * the guest would get EIO.
	 */
	for (const struct iovec *piece = pieces; count && piece < pieces + count; piece++)
		for (const volatile char *at = piece->iov_base;
		     at < (char *)piece->iov_base + piece->iov_len;
		     at += BLOCK_BYTES - (uintptr_t)at % BLOCK_BYTES)
			(void)*at;
	if (count > 1)
		fuse_reply_iov(request, pieces, (int)count);
	else
		fuse_reply_buf(request, count ? pieces->iov_base : NULL,
			       count ? pieces->iov_len : 0);
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
		    struct fuse_file_info *info)
{
	WITH_REQUEST_CONTEXT(request_context, request);
	WITH_HANDLE(handle, request, info);
	WITH_ROUTE(route, handle, info->lock_owner, false);
	struct fs *fs = fs_of(request);
	bool moves_atime = !fs->no_atime && !(info->flags & O_NOATIME) &&
			   access_time_begin(handle->node, request_context.began);
	CLEANUP(tier_await_late) struct late_reads *late_reads = NULL;
	int error = -EINVAL;

	(void)id;
	/* The kernel names a lock owner in every read but those that fill its page cache. */
	if (!info->lock_owner)
		pages_note_read(&fs->nodes, handle->node, offset + size);
	handle_add_member(handle, request_context.owner);
	request_locate(&request_context, handle->node->shown_inode, offset, size, false);
	if (!is_misaligned(info, offset, size))
		error = image_read(handle->image, &route.backing, &request_context, offset, size,
				   deliver, request, &late_reads);
	if (error)
		reply_status(request, error);
	if (moves_atime)
		access_time_end(handle);
	/*
	 * This must follow the reply: a read for a memory mapping holds the lock of its page, which
	 * an announcement may need.
	 */
	size_announce(fs, handle);
}

struct set_id_removal {
	struct fs *fs;
	const struct handle *handle;
	int error;
};

static void remove_set_id(void *argument)
{
	struct set_id_removal *removal = argument;
	int fd = removal->handle->backing.fd;
	struct change *change;
	struct stat status;
	mode_t bits;

	removal->error = checked(fstat(fd, &status));
	if (removal->error)
		return;
	bits = S_ISUID | (status.st_mode & S_IXGRP ? S_ISGID : 0);
	change = metadata_begin(removal->fs->images, fd);
	removal->error = checked(fchmod(fd, status.st_mode & ~(S_IFMT | bits)));
	metadata_end(change);
	if (!removal->error)
		removal->handle->node->set_id = false;
}

/*
 * Clears the set-user-ID and set-group-ID bits before an unprivileged caller changes the file. The
 * backing filesystem would leave them, because the write comes from us as root.
 */
static int drop_set_id(fuse_req_t request, const struct handle *handle)
{
	struct set_id_removal removal = { fs_of(request), handle, 0 };

	if (handle->node->set_id && fuse_req_ctx(request)->uid && !geteuid())
		task_call(remove_set_id, &removal);
	return removal.error;
}

/* Returns whose limits apply to the space that a change takes. */
static struct credentials writer_of(fuse_req_t request, const struct handle *handle,
				    bool from_mapping)
{
	struct credentials writer =
		from_mapping ? handle->credentials : caller_credentials(request);

	return writer.uid && image_traits(handle->image).reserves_blocks
		       ? writer
		       : (struct credentials){ 0 };
}

/* Returns 0 if the write may go ahead. */
static int admit_write(fuse_req_t request, const struct handle *handle,
		       const struct fuse_file_info *info, off_t offset, size_t size)
{
	if (is_misaligned(info, offset, size))
		return -EINVAL;
	/* With O_APPEND the bytes would land at the end, whatever offset they were meant for. */
	if (handle->append_only &&
	    (image_revalidate(handle->image) || (uint64_t)offset != image_size(handle->image)))
		return -EPERM;
	return drop_set_id(request, handle);
}

static void reply_written(fuse_req_t request, ssize_t result)
{
	if (result < 0)
		reply_status(request, (int)result);
	else
		fuse_reply_write(request, result);
}

struct write_reply {
	fuse_req_t request;
	struct handle *handle;
	const struct request_context *request_context;
	const struct write_request *write;
};

static void acknowledge(void *context)
{
	const struct write_reply *reply = context;

	request_count_write(reply->request_context, reply->write->length);
	size_note_change(reply->handle, reply->write->offset + reply->write->length);
	fuse_reply_write(reply->request, reply->write->length);
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *data, size_t size, off_t offset,
		     struct fuse_file_info *info)
{
	WITH_REQUEST_CONTEXT(request_context, request);
	WITH_HANDLE(handle, request, info);
	WITH_ROUTE(route, handle, info->lock_owner, true);
	int sync = (info->flags & O_SYNC) == O_SYNC ? RWF_SYNC
		   : info->flags & O_DSYNC	    ? RWF_DSYNC
						    : 0;
	const struct write_request write = { data, size, offset, sync };
	ssize_t result = admit_write(request, handle, info, offset, size);

	(void)id;
	route.backing.writer = writer_of(request, handle, info->writepage);
	handle_add_member(handle, request_context.owner);
	request_locate(&request_context, handle->node->shown_inode, offset, size, true);
	if (!result)
		result = image_write(
			handle->image, &route.backing, &request_context, &write, acknowledge,
			&(struct write_reply){ request, handle, &request_context, &write });
	if (!info->writepage)
		pages_note_write(handle->node, offset, size);
	if (result == (ssize_t)size)
		return;
	if (result > 0)
		request_count_write(&request_context, result);
	/* A write-back cannot be short, and the kernel rolls nothing back if it fails. */
	if (info->writepage)
		return reply_status(request, result < 0 ? (int)result : -EIO);
	size_note_failed_write(fs_of(request), handle, offset + size);
	reply_written(request, result);
}

static void on_copy_file_range(fuse_req_t request, fuse_ino_t from_id, off_t from_offset,
			       struct fuse_file_info *from_info, fuse_ino_t to_id, off_t to_offset,
			       struct fuse_file_info *to_info, size_t length, int flags)
{
	WITH_HANDLE(from, request, from_info);
	WITH_HANDLE(to, request, to_info);
	WITH_ROUTE(from_route, from, 0, false);
	WITH_ROUTE(to_route, to, 0, true);
	struct image_position source = { from->image, &from_route.backing, from_offset };
	struct image_position target = { to->image, &to_route.backing, to_offset };
	ssize_t result = flags ? -EINVAL : drop_set_id(request, to);

	(void)from_id, (void)to_id;
	to_route.backing.writer = writer_of(request, to, false);
	if (!result)
		result = image_copy(source, target, length);
	if (result > 0)
		size_note_change(to, to_offset + result);
	reply_written(request, result);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
			 struct fuse_file_info *info)
{
	WITH_HANDLE(handle, request, info);
	WITH_ROUTE(route, handle, 0, true);
	int error = drop_set_id(request, handle);

	(void)id;
	route.backing.writer = writer_of(request, handle, false);
	if (!error)
		error = image_fallocate(handle->image, &route.backing, mode, offset, length);
	if (!error && !(mode & FALLOC_FL_KEEP_SIZE))
		size_note_change(handle, offset + length);
	reply_status(request, error);
}

static void on_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
		     struct fuse_file_info *info)
{
	WITH_HANDLE(handle, request, info);
	off_t found = lseek(handle->backing.fd, offset, whence);

	(void)id;
	if (found < 0)
		reply_status(request, -errno);
	else
		fuse_reply_lseek(request, found);
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *info)
{
	WITH_HANDLE(handle, request, info);
	nanoseconds began = monotonic_now();
	int error = image_fsync(handle->image, &handle->backing, data_only, &handle->told_until);

	(void)id;
	/* The previous worker may have consumed an error before it died; see `witness`. */
	if (!error && request_is_repeated() && handle->witness >= 0)
		error = checked(fdatasync(handle->witness));
	latency_note(LATENCY_FLUSH, monotonic_now() - began);
	reply_status(request, error);
	if (error) {
		image_save_flush_errors(handle->image);
		handle_save(handle);
		fdatasync(handle->witness);
	}
}

void add_file_operations(struct fuse_lowlevel_ops *operations)
{
	operations->read = on_read;
	operations->write = on_write;
	operations->copy_file_range = on_copy_file_range;
	operations->fallocate = on_fallocate;
	operations->lseek = on_lseek;
	operations->fsync = on_fsync;
}
