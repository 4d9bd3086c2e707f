/*
 * The epoch of the promises in the index; see image/immutable.c.
 *
 * If the index cannot be written before a write to an image, moving the image's times is what
 * outdates its record. But a promise forgives just that, so it must be cancelled by other means.
 * The epoch is the mtime of an empty file beside the index. It can be moved on a full disk, and by
 * a pass-through worker, which does not open the index.
 */
#include <fcntl.h>

#include "index/store_internal.h"

#define EPOCH_NAME "promise-epoch"

static int open_epoch(const struct store *store, int flags, struct stat *status)
{
	AUTO_CLOSE int fd =
		openat(store->directory, EPOCH_NAME, O_RDONLY | O_CLOEXEC | flags, 0600);

	return fd < 0 || fstat(fd, status) < 0 ? -errno : take_fd(&fd);
}

uint64_t store_promise_epoch(struct store *store)
{
	struct stat status = { 0 };
	uint64_t unset = 0, epoch;

	if (store->promise_epoch)
		return store->promise_epoch;
	AUTO_CLOSE int fd = open_epoch(store, O_CREAT, &status);

	epoch = fd < 0 ? random_seed()
		       : (uint64_t)status.st_mtim.tv_sec * SECOND + status.st_mtim.tv_nsec;
	atomic_compare_exchange_strong(&store->promise_epoch, &unset, epoch | 1);
	return store->promise_epoch;
}

int store_cancel_promises(struct store *store)
{
	struct stat status = { 0 };
	AUTO_CLOSE int fd = open_epoch(store, 0, &status);
	struct timespec times[2] = { { .tv_nsec = UTIME_OMIT }, status.st_mtim };

	if (fd < 0)
		return fd == -ENOENT ? 0 : fd;
	/* Two seconds are a step on every filesystem. */
	times[1].tv_sec += 2;
	return checked(futimens(fd, times)) ?: checked(fsync(fd));
}
