/*
 * What FUSE itself costs. Serves FILE at MOUNTPOINT, which is a file too, on libfuse's stock
 * threaded loop, until it is unmounted.
 *
 *   plain_fuse floor FILE MOUNTPOINT          answers reads from an array
 *   plain_fuse passthrough FILE MOUNTPOINT    reads and writes with O_DIRECT, and keeps nothing
 */
#include <string.h>

#include "tests/tools/one_file.h"

/* Each waits for the disk, so libfuse's default of 10 would cap the queue's depth. */
#define PASSTHROUGH_THREADS 64

static const char *array;
static int disk;

/* The stock loop keeps its threads, so this is never freed. */
static char *thread_buffer(void)
{
	static _Thread_local char *buffer;

	buffer = buffer ?: aligned_alloc(4096, MOST_BYTES);
	if (!buffer)
		err(1, "allocating a buffer");
	return buffer;
}

static void read_array(fuse_req_t request, fuse_ino_t node, size_t length, off_t offset,
		       struct fuse_file_info *info)
{
	(void)node, (void)info;
	fuse_reply_buf(request, array + offset, within_file(length, offset));
}

static void read_disk(fuse_req_t request, fuse_ino_t node, size_t length, off_t offset,
		      struct fuse_file_info *info)
{
	ssize_t done = pread(disk, thread_buffer(), MIN(length, MOST_BYTES), offset);

	(void)node, (void)info;
	if (done < 0)
		fuse_reply_err(request, errno);
	else
		fuse_reply_buf(request, thread_buffer(), done);
}

static void write_disk(fuse_req_t request, fuse_ino_t node, const char *bytes, size_t length,
		       off_t offset, struct fuse_file_info *info)
{
	ssize_t done = pwrite(disk, memcpy(thread_buffer(), bytes, length), length, offset);

	(void)node, (void)info;
	if (done < 0)
		fuse_reply_err(request, errno);
	else
		fuse_reply_write(request, done);
}

int main(int count, char **words)
{
	struct fuse_loop_config *config = fuse_loop_cfg_create();
	struct fuse_lowlevel_ops operations = { .read = read_array };

	if (count == 4 && !strcmp(words[1], "floor")) {
		array = load_file(words[2]);
	} else if (count == 4 && !strcmp(words[1], "passthrough")) {
		disk = open_file(words[2], O_RDWR | O_DIRECT);
		operations = (struct fuse_lowlevel_ops){ .read = read_disk, .write = write_disk };
		fuse_loop_cfg_set_max_threads(config, PASSTHROUGH_THREADS);
	} else {
		errx(2, "usage: plain_fuse floor|passthrough FILE MOUNTPOINT");
	}
	return fuse_session_loop_mt(mount_file(words[3], operations), config) != 0;
}
