/* The locks that QEMU holds on a running guest's disk. */
#pragma once

#include <err.h>
#include <fcntl.h>

#include "common/base/util.h"

/*
 * QEMU takes a shared lock on byte 100 + N for each permission N that it uses, and on byte 200 + N
 * for each that it denies to others. Reading is 0, writing 1 and resizing 3.
 */
static inline int set_guest_locks(int fd, short type)
{
	static const off_t bytes[] = { 100, 101, 103, 201, 203 };

	for (size_t i = 0; i < ARRAY_SIZE(bytes); i++) {
		struct flock lock = { .l_type = type, .l_start = bytes[i], .l_len = 1 };

		if (fcntl(fd, F_OFD_SETLK, &lock))
			return -errno;
	}
	return 0;
}

static inline void take_guest_locks(int fd, const char *path)
{
	if (set_guest_locks(fd, F_RDLCK))
		err(1, "%s: taking a guest's locks", path);
}
