/*
 * Serves FILE at MOUNTPOINT, which is a file too, as a disk with a volatile write cache.
 * Unmounting cuts its power: of the blocks written since the last flush, the seed keeps none, all
 * or a random half. While a file of one of these names is in the directory FAULTS:
 *
 *   read    reads fail
 *   write   writes store their first half, and fail
 *   flush   the next flush fails, loses what it should have saved, and deletes that file
 *   stall   every request waits
 *   slow    every request takes 0.3 s
 *
 *   faulty_disk FILE MOUNTPOINT FAULTS SEED
 */
#include <err.h>
#include <fcntl.h>
#include <fuse.h>
#include <stdio.h>
#include <string.h>

#include "common/base/util.h"

#define BLOCK 4096

/* A write that no flush has covered, within one block. */
struct piece {
	struct piece *older, *newer;
	off_t offset;
	size_t length;
	char before[BLOCK], after[BLOCK];
};

static int disk, faults;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct piece *newest;

static bool has_fault(const char *name)
{
	return !faccessat(faults, name, F_OK, 0);
}

static bool fails(const char *name)
{
	if (has_fault("slow"))
		usleep(300000);
	while (has_fault("stall"))
		usleep(20000);
	return has_fault(name);
}

static void store(const char *bytes, size_t length, off_t offset)
{
	if (pwrite(disk, bytes, length, offset) != (ssize_t)length)
		err(1, "writing the disk");
}

/* Empties the write cache, and returns how many pieces were lost. The caller holds `lock`. */
static size_t drain(long percent_kept)
{
	struct piece *oldest = NULL;
	size_t lost = 0;

	for (; newest; newest = newest->older) {
		if (percent_kept < 100)
			store(newest->before, newest->length, newest->offset);
		newest->newer = oldest;
		oldest = newest;
	}
	while (oldest) {
		AUTO_FREE struct piece *piece = oldest;

		oldest = piece->newer;
		if (lrand48() % 100 >= percent_kept)
			lost++;
		else if (percent_kept < 100)
			store(piece->after, piece->length, piece->offset);
	}
	return lost;
}

static int on_getattr(const char *path, struct stat *status, struct fuse_file_info *info)
{
	(void)path, (void)info;
	return checked(fstat(disk, status));
}

static int on_open(const char *path, struct fuse_file_info *info)
{
	(void)path;
	info->direct_io = true;
	return 0;
}

static int on_read(const char *path, char *bytes, size_t length, off_t offset,
		   struct fuse_file_info *info)
{
	(void)path, (void)info;
	return fails("read") ? -EIO : checked((int)pread(disk, bytes, length, offset));
}

static int on_write(const char *path, const char *bytes, size_t length, off_t offset,
		    struct fuse_file_info *info)
{
	bool failing = fails("write");
	size_t stored = failing ? length / 2 : length;
	WITH_LOCK(&lock);

	(void)path, (void)info;
	for (size_t done = 0; done < stored; done += newest->length) {
		struct piece *piece = calloc(1, sizeof(*piece));

		if (!piece)
			err(1, "caching a write");
		piece->older = newest;
		piece->offset = offset + (off_t)done;
		piece->length = MIN(stored - done, BLOCK - (size_t)piece->offset % BLOCK);
		if (pread(disk, piece->before, piece->length, piece->offset) < 0)
			err(1, "reading the disk");
		memcpy(piece->after, bytes + done, piece->length);
		newest = piece;
	}
	store(bytes, stored, offset);
	return failing ? -EIO : (int)length;
}

static int on_fsync(const char *path, int data_only, struct fuse_file_info *info)
{
	bool failing = fails("flush") && !unlinkat(faults, "flush", 0);
	WITH_LOCK(&lock);

	(void)path, (void)data_only, (void)info;
	drain(failing ? 0 : 100);
	return failing ? -EIO : 0;
}

int main(int argc, char **argv)
{
	static const struct fuse_operations operations = {
		.getattr = on_getattr,
		.open = on_open,
		.read = on_read,
		.write = on_write,
		.fsync = on_fsync,
	};
	long seed;

	if (argc != 5)
		errx(2, "usage: faulty_disk FILE MOUNTPOINT FAULTS SEED");
	disk = open(argv[1], O_RDWR);
	faults = open(argv[3], O_RDONLY | O_DIRECTORY);
	if (disk < 0 || faults < 0)
		err(1, "%s", argv[disk < 0 ? 1 : 3]);
	seed = strtol(argv[4], NULL, 10);
	srand48(seed);
	if (fuse_main(4, ((char *[]){ argv[0], "-f", "-s", argv[2], NULL }), &operations, NULL))
		return 1;
	printf("%zu\n", drain((long[]){ 0, 50, 50, 100 }[seed & 3]));
	return 0;
}
