/* I/O on an image's file that leaves nothing in the host's page cache. */
#pragma once

#include <sys/types.h>

#include "common/block/digest.h"
#include "engine/io.h"

/* The smallest write of a guest. */
#define SECTOR_BYTES ((size_t)512)

enum backing_locks {
	LOCKS_NONE,
	LOCKS_OTHER,
	LOCKS_OF_GUEST, /* nobody who honours them writes the file */
};

/* One open of the file. Any number of threads may use it at once. */
struct backing {
	int fd;	    /* buffered; fsync and flock go here */
	int direct; /* the same with O_DIRECT, or -1 where the filesystem refuses that */
	enum backing_locks locks; /* that backing_main_fd() holds */
};

/* The descriptor for changes that O_DIRECT does not affect. Storage may check its locks. */
static inline int backing_main_fd(const struct backing *backing)
{
	return backing->direct >= 0 ? backing->direct : backing->fd;
}

/*
 * openat() and reopen() for an image. On NFS they ask the server for no delegation, because the
 * client of Linux 6.12 can deadlock when one is recalled, as the target of a migration has it done.
 */
int backing_create(int directory, const char *name, int flags, mode_t mode);
int backing_reopen(int fd, int flags);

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

/* The most runs in one request: every other block. */
#define MAX_RUNS 129

/* Reads the runs, all in flight at once. `queue` is the image's, which only a task needs. */
int backing_read(struct io_queue *queue, const struct backing *backing, struct backing_run *runs,
		 size_t count);

struct write_request {
	const void *data;
	size_t length;
	uint64_t offset;
	int flags; /* pwritev2's */
};

/*
 * Writes through one descriptor. A write that fails half way returns the bytes written. -EINVAL
 * says that O_DIRECT refuses its alignment.
 */
ssize_t backing_write(struct io_queue *queue, int fd, const struct write_request *request);

/*
 * Writes part of a block with O_DIRECT on storage with larger sectors, by reading the rest first.
 * Nobody else may write those blocks meanwhile. Returns -EINVAL, with nothing written, where that
 * cannot be done, as in a last block that the file does not fill.
 */
ssize_t backing_write_padded(struct io_queue *queue, const struct backing *backing,
			     const struct write_request *request);

/* Drops the clean pages that buffered I/O has left in a range. */
void backing_drop_pages(int fd, uint64_t offset, uint64_t length);

/* Tells holes from written zeros, for blocks given in order, at one lseek for each run of zeros. */
struct hole_finder {
	struct io_queue *queue;
	const struct backing *backing;
	bool in_zeros;
	uint64_t next_data;
};
bool is_hole(struct hole_finder *finder, block_no block, bool zeros);

/* The start of the first data at or after `offset`: UINT64_MAX if none, `offset` if unknown. */
uint64_t backing_next_data(const struct backing *backing, uint64_t offset);
