/*
 * Writes, fallocate and truncation. Each locks its range, forgets the range's digests, and then
 * changes the file. A write goes on to reply, and to learn the new digests.
 */
#include <fcntl.h>

#include "image/internal.h"
#include "image/write_learning.h"

void image_count_written(struct image *image, uint64_t bytes)
{
	counter_add(COUNTER_WRITE_BYTES, bytes);
	bump(&image->write_bytes, bytes);
}

struct storage_write {
	struct image *image;
	const struct backing *backing;
	const struct write_request *request;
	ssize_t result;
};

static void write_buffered(void *argument)
{
	struct storage_write *write = argument;
	const struct write_request *request = write->request;
	int fd = write->backing->fd;

	writeback_begin(write->image);
	write->result = backing_write(&write->image->io, fd, write->backing->writer, request);
	write->result =
		writeback_end(write->image, fd, request->offset, request->length, write->result);
}

/*
 * Tries a direct write, then a padded one, then a buffered one. O_DIRECT's alignment rules differ
 * by device and filesystem, and trying for EINVAL is the only sure way to find them out.
 */
static void write_with_fallbacks(struct storage_write *write)
{
	const struct write_request *request = write->request;
	bool whole_sectors = (request->offset | request->length) % SECTOR_BYTES == 0;
	struct image *image = write->image;

	write->result = -EINVAL;
	if (write->backing->direct >= 0) {
		write->result = backing_write(&image->io, write->backing->direct,
					      write->backing->writer, request);
		/* Another host may be writing the rest of the block, if the image is bypassed. */
		if (write->result == -EINVAL && whole_sectors && !image->bypass)
			write->result = backing_write_padded(&image->io, write->backing, request);
	}
	if (write->result == -EINVAL)
		io_call(&image->io, IO_WRITES, write_buffered, write);
}

/*
 * Does an O_SYNC or O_DSYNC write. It runs on a helper thread, because a FUSE filesystem under the
 * mount sends no flush for a write that comes through AIO.
 */
static void write_and_flush(void *argument)
{
	struct storage_write *write = argument;
	nanoseconds began = monotonic_now();
	int error;

	write_with_fallbacks(write);
	if (write->result != (ssize_t)write->request->length) {
		image_note_lost_writes(write->image);
		return;
	}
	/* A flush of ours between the data and the write's own flush may have taken its error. */
	error = image_flush_error_since(write->image, began);
	if (error)
		write->result = error;
}

static ssize_t write_to_storage(struct image *image, const struct backing *backing,
				const struct write_request *request)
{
	struct storage_write write = { image, backing, request, 0 };

	if (request->flags)
		io_call(&image->io, IO_WRITES, write_and_flush, &write);
	else
		write_with_fallbacks(&write);
	if (write.result != (ssize_t)request->length)
		counter_add(COUNTER_STORAGE_ERRORS, 1);
	return write.result;
}

ssize_t image_write(struct image *image, const struct backing *backing,
		    struct request_context *request_context, const struct write_request *request,
		    image_acknowledge_fn *acknowledge, void *context)
{
	CLEANUP(range_release) struct range_hold hold = { 0 };
	struct write_learning learning;
	struct change change;
	ssize_t written;
	int error;

	if (request->length > IMAGE_MAX_BYTES)
		return -EINVAL;
	io_queue_enter(&image->io);
	range_acquire(&image->ranges, &hold, blocks_under(request->offset, request->length),
		      RANGE_EXCLUSIVE);
	write_learning_prepare(&learning, image, request_context, request);
	error = change_begin(&change, image, backing, hold.range);
	if (error)
		return error;
	written = write_to_storage(image, backing, request);
	change_end(&change, written, written > 0 ? request->offset + written : 0);
	if (written > 0)
		image_count_written(image, written);
	if (written != (ssize_t)request->length)
		return written;
	hold.will_learn = true;
	acknowledge(context);
	if (!image->bypass)
		write_learning_finish(&learning, &hold, change.id);
	return written;
}

/*
 * Clips a range to the file. No digest lies past the end, and distant regions share write-intent
 * marks, so marks out there would make a crash forget the digests of other regions.
 */
static struct block_range within_file(const struct image *image, struct block_range range)
{
	uint64_t size = image->size;

	range.end = MAX(range.first, MIN(range.end, howmany(size, BLOCK_BYTES)));
	return range;
}

static int allocate(const struct backing *backing, int mode, uint64_t offset, uint64_t length)
{
	WITH_CREDENTIALS(backing->writer);

	return checked(fallocate(backing_main_fd(backing), mode, (off_t)offset, (off_t)length));
}

int image_fallocate(struct image *image, const struct backing *backing, int mode, uint64_t offset,
		    uint64_t length)
{
	const int zeroing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
	/* Filesystems zero the partial blocks at each end through the page cache. */
	bool buffered = mode & zeroing && (offset | length) % BLOCK_BYTES;
	CLEANUP(range_release) struct range_hold hold = { 0 };
	struct block_range range = { 0, 0 };
	struct change change;
	int error;

	/* The other modes move blocks, and the kernel does not send them to FUSE. */
	if (mode & ~(zeroing | FALLOC_FL_KEEP_SIZE))
		return -EOPNOTSUPP;
	if (mode & zeroing)
		range = blocks_under(offset, length);
	range_acquire(&image->ranges, &hold, range, RANGE_EXCLUSIVE);
	error = change_begin(&change, image, backing, within_file(image, range));
	if (error)
		return error;
	if (buffered)
		writeback_begin(image);
	error = allocate(backing, mode, offset, length);
	if (buffered)
		error = (int)writeback_end(image, backing->fd, offset, length, error);
	change_end(&change, error, error || mode & FALLOC_FL_KEEP_SIZE ? 0 : offset + length);
	return error;
}

int image_truncate(struct image *image, const struct backing *backing, uint64_t size)
{
	CLEANUP(range_release) struct range_hold hold = { 0 };
	struct change change;
	uint64_t kept;
	int error;

	range_acquire(&image->ranges, &hold,
		      (struct block_range){ size / BLOCK_BYTES, BLOCK_LIMIT }, RANGE_EXCLUSIVE);
	error = change_begin(&change, image, backing, within_file(image, hold.range));
	if (error)
		return error;
	kept = MIN(size, image->size);
	/* The filesystem zeroes the rest of the last block through the page cache. */
	writeback_begin(image);
	error = checked(ftruncate(backing_main_fd(backing), (off_t)size));
	change.sets_size = !error;
	error = (int)writeback_end(image, backing->fd, kept - kept % BLOCK_BYTES, BLOCK_BYTES,
				   error);
	change_end(&change, error, change.sets_size ? size : 0);
	return error;
}
