/*
 * Flushes and write-back, arranged so that each error reaches the request that it belongs to. The
 * mount flushes images for its own commits, and must not swallow an error that a guest would have
 * got from a plain file. There are two ways to lose one.
 *
 * The kernel reports a failed write-back once to each open file, at its next check, and does not
 * say which page failed. So changes that go through the page cache run one at a time for each
 * image, and check through the image's own descriptor before and after. An error that turns up in
 * between is that change's. The callers' descriptors still have it for their next fsync.
 *
 * A device reports a failed flush only once, to the flush that met it. If that was the mount's own,
 * and there were unflushed writes, the error is kept in struct flush_errors. Every open from before
 * the failure then gets it once from fsync, and the first fsync gets it through any open. It is
 * saved in the fd store, so that it outlives the worker. The price is that an fsync can fail
 * although its own caller's writes were not the ones lost.
 */
#include <fcntl.h>

#include "image/internal.h"

void image_note_lost_writes(struct image *image)
{
	map_invalidate(image->map);
	committer_poke(image->set);
}

void writeback_begin(struct image *image)
{
	pthread_mutex_lock(&image->flushing);
	/*
	 * An older error is not this change's. This check consumes it, so the next commit would not
	 * see it, and the digests must be invalidated now.
	 */
	if (sync_file_range(image->fd, 0, 1, SYNC_FILE_RANGE_WAIT_BEFORE) < 0 && errno != EBADF)
		image_note_lost_writes(image);
}

static int write_back(int fd, uint64_t offset, uint64_t length)
{
	return checked(sync_file_range(fd, (off_t)offset, (off_t)length,
				       SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE |
					       SYNC_FILE_RANGE_WAIT_AFTER));
}

ssize_t writeback_end(struct image *image, int fd, uint64_t offset, uint64_t length, ssize_t result)
{
	int error = write_back(image->fd, offset, length);

	ASSERT_LOCKED(&image->flushing);
	/* Without permission to open the file, our own descriptor is an O_PATH one. */
	if (error == -EBADF)
		error = write_back(fd, offset, length);
	backing_drop_pages(fd, offset, length);
	pthread_mutex_unlock(&image->flushing);
	return result >= 0 && error ? error : result;
}

void image_assume_unflushed(struct image *image)
{
	image->writes++;
}

static int flush(struct image *image, int fd, bool data_only)
{
	uint64_t writes = image->writes;
	int error = checked(data_only ? fdatasync(fd) : fsync(fd));

	if (!error)
		image->flushed_writes = writes;
	return error;
}

/* Read-only filesystems have no fsync and nothing to lose, so their errors are not failures. */
static bool is_failure(const struct image *image, int error)
{
	return error && error != -EINVAL && (error != -EROFS || image->writes);
}

/* Whether a write has been acknowledged since `flushed_writes` was read, or is about to be. */
static bool has_written_since(struct image *image, uint64_t flushed_writes)
{
	WITH_TASK_LOCK(&image->file_version_lock);

	return image->writers || image->writes != flushed_writes;
}

static void keep_error(struct image *image, int error, bool for_every_open)
{
	WITH_LOCK(&image->set->lock);

	image->flush_errors.unreported = error;
	if (for_every_open) {
		image->flush_errors.latest = error;
		image->flush_errors.latest_at = monotonic_now();
	}
	history_note(image);
}

int image_flush(struct image *image)
{
	WITH_LOCK(&image->flushing);
	uint64_t flushed_writes = image->flushed_writes;
	int error = flush(image, image->fd, false);

	if (!is_failure(image, error))
		return 0;
	image_note_lost_writes(image);
	if (has_written_since(image, flushed_writes))
		keep_error(image, error, true);
	counter_add(COUNTER_STORAGE_ERRORS, 1);
	return error;
}

int image_flush_error_since(struct image *image, nanoseconds since)
{
	WITH_LOCK(&image->flushing);
	WITH_LOCK(&image->set->lock);

	return image->flush_errors.latest_at > since ? image->flush_errors.latest : 0;
}

static int take_kept_error(struct image *image, _Atomic nanoseconds *told_until)
{
	/*
	 * Wait for a concurrent flush of ours, which may have met the error instead of the
	 * caller's.
	 */
	WITH_LOCK(&image->flushing);
	WITH_LOCK(&image->set->lock);
	struct flush_errors *errors = &image->flush_errors;
	int error = errors->latest_at > *told_until ? errors->latest : errors->unreported;

	errors->unreported = 0;
	*told_until = MAX(*told_until, errors->latest_at);
	return error;
}

int image_fsync(struct image *image, const struct backing *backing, bool data_only,
		_Atomic nanoseconds *told_until)
{
	int error = flush(image, backing->fd, data_only), kept;

	if (is_failure(image, error)) {
		image_note_lost_writes(image);
		/* The next worker must know of the error if this one dies before it replies. */
		keep_error(image, error, false);
		counter_add(COUNTER_STORAGE_ERRORS, 1);
	}
	image->guest_has_flushed = true;
	committer_note_work(image);
	kept = take_kept_error(image, told_until);
	return error ? error : kept;
}

void image_save_flush_errors(struct image *image)
{
	WITH_LOCK(&image->set->lock);

	history_note(image);
}
