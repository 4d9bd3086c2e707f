/* I/O on an image's file that leaves nothing in the host's page cache. */
#pragma once

#include <sys/types.h>

#include "common/digest.h"

/* One open of the file. Any number of threads may use it at once. */
struct backing {
	int fd;	    /* buffered; fsync and flock go here */
	int direct; /* the same with O_DIRECT, or -1 where the filesystem refuses that */
};

/* Takes over `fd`, which is open without O_DIRECT. */
struct backing backing_open(int fd);
void backing_close(struct backing *backing);

/* Whole blocks, into aligned memory. What lies past the end of the file is filled with zeros. */
struct backing_run {
	void *buffer;
	uint64_t offset;
	size_t length;
	size_t got; /* less than `length` only at the end of the file */
};

/* Adds a block to the last run if it follows that, else as a new run. Buffers follow likewise. */
void backing_add_block(struct backing_run *runs, size_t *count, block_no block, void *buffer);

/* Reads the runs, all in flight at once where io_uring is available. */
int backing_read(const struct backing *backing, struct backing_run *runs, size_t count);

/* `flags` are pwritev2's. A write that fails half way returns the bytes written. */
ssize_t backing_write(const struct backing *backing, const void *data, size_t length,
		      uint64_t offset, int flags);

/* Writes out and drops the pages that buffered I/O has left in a range. */
int backing_evict(const struct backing *backing, uint64_t offset, uint64_t length);

/* The same for pages that were only read. */
void backing_drop_pages(const struct backing *backing, uint64_t offset, uint64_t length);

/* Tells holes from written zeros, for blocks given in order, at one lseek for each run of zeros. */
struct hole_finder {
	const struct backing *backing;
	bool in_zeros;
	uint64_t next_data;
};
bool is_hole(struct hole_finder *finder, block_no block, const struct content *content);

/* The start of the first data at or after `offset`: UINT64_MAX if none, `offset` if unknown. */
uint64_t backing_next_data(const struct backing *backing, uint64_t offset);
