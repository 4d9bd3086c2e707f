/* Creates, maps, shares and frees the memfds of the arena and the hash tables. */
#include "cache/memfd.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>

#include "common/base/log.h"

int memfd_open(const char *name, uint64_t bytes)
{
	AUTO_CLOSE int fd = memfd_create(name, MFD_CLOEXEC);

	return fd < 0 || ftruncate(fd, (off_t)bytes) < 0 ? -errno : take_fd(&fd);
}

void *memfd_map(int fd, uint64_t bytes)
{
	void *base = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_NORESERVE, fd, 0);

	if (base == MAP_FAILED)
		return NULL;
	madvise(base, bytes, MADV_DONTDUMP);
	return base;
}

/*
 * A memfd starts out writable by all, so the holder of a read-only descriptor could reopen it for
 * writing through /proc. Changing its mode prevents that.
 */
int memfd_for_reading(int fd)
{
	return checked(fchmod(fd, S_IRUSR)) ?: reopen(fd, O_RDONLY | O_NOATIME);
}

void memfd_discard(int fd)
{
	if (fd >= 0 && ftruncate(fd, 0) < 0)
		log_warning("cannot free a cache's memory: %s", strerror(errno));
}
