/* I/O on an image's file that leaves nothing in the host's page cache. */
#pragma once

#include <sys/types.h>

#include "common/block/digest.h"
#include "engine/io.h"

/* The smallest write that a guest makes. */
#define SECTOR_BYTES ((size_t)512)

/* QEMU locks this byte of an image that it writes. */
#define QEMU_WRITER_BYTE 101

/* The file locks that an open holds. */
enum backing_locks {
	LOCKS_NONE,
	LOCKS_OTHER,
	LOCKS_OF_GUEST, /* a running QEMU's: nobody who honours them writes the file */
};

/* One open of the file. Any number of threads may use it at once. */
struct backing {
	int fd;	    /* buffered; fsync and flock go here */
	int direct; /* the same with O_DIRECT, or -1 where the filesystem refuses that */
	enum backing_locks locks;  /* those that backing_main_fd() holds */
	struct credentials writer; /* whose limits apply to the space that a change takes */
};

/* What the type of a file's filesystem says about it. */
struct backing_traits {
	bool is_local;
	bool reserves_blocks; /* for root, as ext4 does */
};
struct backing_traits backing_traits(int fd);

/*
 * The GlusterFS client answers even a forced stat from a cache of its own, but renews that from the
 * reply to a read. So on GlusterFS this opens the file with O_DIRECT, for
 * backing_renew_attributes(). On other storage it leaves -1 in `direct`.
 */
int backing_open_for_attributes(int fd, dev_t device, int *direct);
int backing_renew_attributes(int direct);

/*
 * The descriptor that holds the open's locks. Use it for changes that O_DIRECT does not affect,
 * such as truncation, since network storage may check the locks of the descriptor that is used.
 */
static inline int backing_main_fd(const struct backing *backing)
{
	return backing->direct >= 0 ? backing->direct : backing->fd;
}

/*
 * These are openat() with O_CREAT and O_EXCL, and reopen(), for an image. On NFS they avoid asking
 * the server for a delegation. The client of Linux 6.12 can deadlock when a delegation is recalled,
 * which happens when the target of a migration opens the file.
 */
int backing_create(int directory, const char *name, int flags, mode_t mode);
int backing_reopen(int fd, int flags);

/* Whether another open of the file, on any host, has the lock with which QEMU says that it writes.
 */
bool backing_has_writer(int fd);

/* Takes ownership of `fd`, which is open without O_DIRECT, and opens its O_DIRECT twin. */
struct backing backing_open(int fd);
void backing_close(struct backing *backing);

/*
 * A read of consecutive whole blocks into aligned memory. What lies past the end of the file is
 * filled with zeros.
 */
struct backing_run {
	void *buffer;
	uint64_t offset;
	size_t length;
	size_t got; /* less than `length` only at the end of the file */
};

/*
 * Extends the last run by a block if it follows that run in the file, and otherwise starts a new
 * run. Blocks that are adjacent in the file must have adjacent buffers.
 */
void backing_add_block(struct backing_run *runs, size_t *count, block_no block, void *buffer);

/* The most runs that one request can need, which is when it reads every other block. */
#define MAX_RUNS 129

/*
 * Reads the runs, with all of them in flight at once. `queue` is the image's I/O queue; a caller
 * that is not a task may pass NULL.
 */
int backing_read(struct io_queue *queue, const struct backing *backing, struct backing_run *runs,
		 size_t count);

struct write_request {
	const void *data;
	size_t length;
	uint64_t offset;
	int flags; /* pwritev2's */
};

/*
 * Writes through one descriptor, and returns the bytes written, also if the write fails half way.
 * -EINVAL means that O_DIRECT refuses the request's alignment.
 */
ssize_t backing_write(struct io_queue *queue, int fd, struct credentials writer,
		      const struct write_request *request);

/*
 * Does a write that is too finely aligned for O_DIRECT on this storage, by read-modify-write of the
 * blocks at its ends. Nobody else may write those blocks meanwhile. Returns -EINVAL, with nothing
 * written, where that cannot be done, as in a last block that the file does not fill.
 */
ssize_t backing_write_padded(struct io_queue *queue, const struct backing *backing,
			     const struct write_request *request);

/* Drops the clean pages that buffered I/O has left in a range. */
void backing_drop_pages(int fd, uint64_t offset, uint64_t length);

/*
 * Tells holes from written zeros, at the cost of one lseek for each run of zeros. Call is_hole()
 * for consecutive blocks in ascending order, with `zeros` saying whether the block reads as zeros.
 */
struct hole_finder {
	struct io_queue *queue;
	const struct backing *backing;
	bool in_zeros;
	uint64_t next_data;
};
bool is_hole(struct hole_finder *finder, block_no block, bool zeros);

/* The start of the first data at or after `offset`: UINT64_MAX if none, `offset` if unknown. */
uint64_t backing_next_data(const struct backing *backing, uint64_t offset);
