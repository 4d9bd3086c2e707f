/* Scattered reads in one go, through a pool of io_uring rings. */
#pragma once

#include "image/backing.h"

/*
 * Sets `got` in the runs that it reads, and returns the storage's error if there is one. The caller
 * finishes the runs that are left short, which is all of them where io_uring is not available.
 */
int ring_read(int fd, struct backing_run *runs, size_t count);
