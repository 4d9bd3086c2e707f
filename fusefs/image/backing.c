/*
 * Reads and writes of an image's file. They use O_DIRECT where storage accepts it, and buffered
 * reads drop the pages that they leave. See backing.h.
 */
#include "image/backing.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/uio.h>
#include <sys/vfs.h>

#include "common/base/buffer.h"
#include "common/stats/counters.h"
#include "common/sys/mounts.h"

/* The page cache drops only whole folios, and none is larger than this. */
#define LARGEST_FOLIO (2 * MIB)

struct backing_traits backing_traits(int fd)
{
	struct statfs filesystem;

	switch (fstatfs(fd, &filesystem) < 0 ? 0 : (uint32_t)filesystem.f_type) {
	case EXT4_SUPER_MAGIC:
	case F2FS_SUPER_MAGIC:
		return (struct backing_traits){ .is_local = true, .reserves_blocks = true };
	case XFS_SUPER_MAGIC:
	case BTRFS_SUPER_MAGIC:
	case TMPFS_MAGIC:
	case RAMFS_MAGIC:
		return (struct backing_traits){ .is_local = true };
	default:
		return (struct backing_traits){ 0 };
	}
}

static bool is_glusterfs(dev_t device)
{
	CLEANUP(mounts_free) struct mount_entry *all = mounts_list_all();

	for (const struct mount_entry *mount = all; mount; mount = mount->next)
		if (mount->device == device)
			return !strcmp(mount->type, GLUSTERFS_TYPE);
	return false;
}

int backing_open_for_attributes(int fd, dev_t device, int *direct)
{
	*direct = -1;
	if (!is_glusterfs(device))
		return 0;
	*direct = reopen(fd, O_RDONLY | O_DIRECT);
	return MIN(*direct, 0);
}

int backing_renew_attributes(int direct)
{
	_Alignas(BLOCK_BYTES) uint8_t block[BLOCK_BYTES];

	return direct >= 0 && pread(direct, block, sizeof(block), 0) < 0 ? -errno : 0;
}

/*
 * An NFS open with O_DIRECT asks for no delegation, and the flag can be cleared afterwards. It is
 * used only on NFS, since other filesystems may refuse the flag, or never let it be cleared.
 */
static int flag_against_delegation(int fd, int flags)
{
	struct statfs filesystem;

	if (flags & (O_DIRECT | O_PATH) || fstatfs(fd, &filesystem) < 0)
		return 0;
	return filesystem.f_type == NFS_SUPER_MAGIC ? O_DIRECT : 0;
}

static int clear_flag(int fd, int flag)
{
	if (fd >= 0 && flag)
		fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) & ~flag);
	return fd;
}

int backing_create(int directory, const char *name, int flags, mode_t mode)
{
	int extra = flag_against_delegation(directory, flags);

	return clear_flag(checked(openat(directory, name,
					 flags | extra | O_CREAT | O_EXCL | O_CLOEXEC, mode)),
			  extra);
}

int backing_reopen(int fd, int flags)
{
	int extra = flag_against_delegation(fd, flags);

	return clear_flag(reopen(fd, flags | extra), extra);
}

bool backing_has_writer(int fd)
{
	struct flock lock = { .l_type = F_WRLCK, .l_start = QEMU_WRITER_BYTE, .l_len = 1 };

	return !fcntl(fd, F_OFD_GETLK, &lock) && lock.l_type != F_UNLCK;
}

struct backing backing_open(int fd)
{
	int flags = fcntl(fd, F_GETFL) & (O_ACCMODE | O_SYNC | O_DSYNC | O_NOATIME);
	int direct = reopen(fd, flags | O_DIRECT);

	/* Read-ahead would fill pages that nothing drops. Some filesystems buffer O_DIRECT too. */
	posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
	if (direct >= 0)
		posix_fadvise(direct, 0, 0, POSIX_FADV_RANDOM);
	return (struct backing){ .fd = fd, .direct = MAX(direct, -1) };
}

void backing_close(struct backing *backing)
{
	close_pointee(&backing->direct);
	close_pointee(&backing->fd);
}

void backing_drop_pages(int fd, uint64_t offset, uint64_t length)
{
	uint64_t start = offset / LARGEST_FOLIO * LARGEST_FOLIO;

	posix_fadvise(fd, (off_t)start, (off_t)(roundup(offset + length, LARGEST_FOLIO) - start),
		      POSIX_FADV_DONTNEED);
}

struct unfinished_run {
	const struct backing *backing;
	struct backing_run *run;
	int error;
};

/*
 * Reads the rest of a run with blocking calls, buffered if O_DIRECT refuses it. The alignment rules
 * differ by device and filesystem, and trying for EINVAL is the only sure way to find them out.
 */
static void finish_run(void *argument)
{
	struct unfinished_run *job = argument;
	const struct backing *backing = job->backing;
	struct backing_run *run = job->run;
	bool buffered = backing->direct < 0;

	while (run->got < run->length && !job->error) {
		ssize_t got = pread(buffered ? backing->fd : backing->direct,
				    (char *)run->buffer + run->got, run->length - run->got,
				    (off_t)(run->offset + run->got));

		if (!got)
			break;
		if (got > 0)
			run->got += got;
		else if (errno == EINVAL && !buffered)
			buffered = true;
		else if (errno != EINTR)
			job->error = -errno;
	}
	if (buffered)
		backing_drop_pages(backing->fd, run->offset, run->length);
	memset((char *)run->buffer + run->got, 0, run->length - run->got);
}

void backing_add_block(struct backing_run *runs, size_t *count, block_no block, void *buffer)
{
	uint64_t offset = block * BLOCK_BYTES;

	if (*count && runs[*count - 1].offset + runs[*count - 1].length == offset)
		runs[*count - 1].length += BLOCK_BYTES;
	else
		runs[(*count)++] = (struct backing_run){ buffer, offset, BLOCK_BYTES, 0 };
}

static int read_direct(struct io_queue *queue, int direct, struct backing_run *runs, size_t count)
{
	struct io_request requests[MAX_RUNS];
	int error = 0;

	ASSERT(count <= MAX_RUNS);
	for (size_t i = 0; i < count; i++)
		requests[i] = (struct io_request){ .fd = direct,
						   .buffer = runs[i].buffer,
						   .length = runs[i].length,
						   .offset = runs[i].offset };
	io_perform(queue, requests, count);
	for (size_t i = 0; i < count; i++) {
		runs[i].got = MAX(requests[i].result, 0);
		if (requests[i].result == -EIO)
			error = -EIO;
	}
	return error;
}

int backing_read(struct io_queue *queue, const struct backing *backing, struct backing_run *runs,
		 size_t count)
{
	struct unfinished_run job = { .backing = backing };

	if (backing->direct >= 0 && count)
		job.error = read_direct(queue, backing->direct, runs, count);
	/*
	 * A run is short if it reaches the end of the file, if O_DIRECT refused it, or if it failed
	 * with an error other than EIO. A second, blocking try tells these apart.
	 */
	for (job.run = runs; job.run < runs + count && !job.error; job.run++)
		if (job.run->got < job.run->length)
			io_call(queue, IO_READS, finish_run, &job);
	counter_add(COUNTER_STORAGE_ERRORS, job.error != 0);
	return job.error;
}

ssize_t backing_write(struct io_queue *queue, int fd, struct credentials writer,
		      const struct write_request *request)
{
	size_t done = 0;

	while (done < request->length) {
		struct io_request rest = { .fd = fd,
					   .writes = true,
					   .flags = request->flags,
					   .buffer = (char *)request->data + done,
					   .length = request->length - done,
					   .offset = request->offset + done,
					   .credentials = writer };

		io_perform(queue, &rest, 1);
		if (rest.result > 0)
			done += rest.result;
		else if (rest.result != -EINTR)
			return done ? (ssize_t)done : rest.result ? rest.result : -EIO;
	}
	return (ssize_t)done;
}

static int read_whole_block(struct io_queue *queue, int direct, uint8_t *buffer, block_no block)
{
	struct io_request request = {
		.fd = direct, .buffer = buffer, .length = BLOCK_BYTES, .offset = block * BLOCK_BYTES
	};

	io_perform(queue, &request, 1);
	/* EBADF means that the open is write-only, so the caller must write another way. */
	if (request.result < 0 && request.result != -EBADF)
		return (int)request.result;
	return request.result == BLOCK_BYTES ? 0 : -EINVAL;
}

ssize_t backing_write_padded(struct io_queue *queue, const struct backing *backing,
			     const struct write_request *request)
{
	uint64_t offset = request->offset, length = request->length;
	struct block_range range = blocks_under(offset, length);
	size_t head = offset % BLOCK_BYTES, padded = (range.end - range.first) * BLOCK_BYTES;
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(padded);
	ssize_t result = buffer.bytes ? 0 : -ENOMEM;

	if (!result && head)
		result = read_whole_block(queue, backing->direct, buffer.bytes, range.first);
	if (!result && head + length < padded && (!head || padded > BLOCK_BYTES))
		result = read_whole_block(queue, backing->direct,
					  buffer.bytes + padded - BLOCK_BYTES, range.end - 1);
	if (result)
		return result;
	memcpy(buffer.bytes + head, request->data, length);
	result = backing_write(
		queue, backing->direct, backing->writer,
		&(struct write_request){ buffer.bytes, padded, offset - head, request->flags });
	if (result < 0)
		return result;
	return (size_t)result > head ? (ssize_t)MIN(result - head, length) : -EIO;
}

uint64_t backing_next_data(const struct backing *backing, uint64_t offset)
{
	off_t found = lseek(backing->fd, (off_t)offset, SEEK_DATA);

	if (found >= 0)
		return found;
	return errno == ENXIO ? UINT64_MAX : offset;
}

static void find_next_data(void *argument)
{
	struct hole_finder *finder = argument;

	finder->next_data = backing_next_data(finder->backing, finder->next_data);
}

bool is_hole(struct hole_finder *finder, block_no block, bool zeros)
{
	if (zeros && !finder->in_zeros) {
		finder->next_data = block * BLOCK_BYTES;
		io_call(finder->queue, IO_READS, find_next_data, finder);
	}
	finder->in_zeros = zeros;
	return zeros && block < finder->next_data / BLOCK_BYTES;
}
