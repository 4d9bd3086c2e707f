/*
 * Handles: the open files and directories of the mount. The kernel knows each by a number, which
 * stays valid when the worker is replaced. Each has its own descriptors of the backing file.
 */
#pragma once

#include <dirent.h>

#include "fs/nodes.h"
#include "image/image.h"

/* A number is never reused, even by a later worker. */
typedef uint64_t handle_id;

/*
 * How many processes can count, for quotas, as users of one handle: its opener, and those that the
 * descriptor was passed to.
 */
#define MAX_MEMBERS 8

struct handle {
	/* Constant. */
	handle_id id;
	struct handles *handles;
	struct node *node;
	struct backing backing;
	bool writable;
	bool append_only; /* the file has that flag, so the descriptor needs O_APPEND */
	/*
	 * A second open of a writable file, or negative. The kernel reports a write-back error once
	 * to each open. If a worker dies after its fsync has consumed the error, the next worker
	 * still gets it from this one when it repeats the request.
	 */
	int witness;
	uint64_t opened_by; /* the number of the request that opened it */
	pid_t opener;
	/* The opener's, for the write-back of a mapping, which comes from no process. */
	struct credentials credentials;

	/*
	 * NULL for a directory. An inherited handle gets its image at first use, under `attaching`.
	 */
	_Atomic(struct image *) image;
	struct task_mutex attaching;

	/* A reply lets the kernel send RELEASE while the replying thread still uses the handle. */
	atomic_uint references;

	_Atomic nanoseconds told_until; /* see image_fsync() */

	/* After a failed write: the truncation that the kernel may send. See size.h. */
	_Atomic uint64_t rollback_size;
	_Atomic nanoseconds rollback_until;

	struct membership members[MAX_MEMBERS];

	struct table_link link; /* under handles->lock */
	/* When a descriptor of it was last closed, or 0. See locks.c. */
	nanoseconds flushed_at; /* under node->locking */

	pthread_mutex_t listing; /* protects the next two fields */
	DIR *directory;
	off_t position;
};

/* The table of all handles. `lock` protects `by_id` and `last_id`. */
struct handles {
	struct nodes *nodes;
	struct image_set *images;
	pthread_rwlock_t lock;
	struct table by_id;
	handle_id last_id;
};

/*
 * Makes a handle for `fd`, an open file or directory, which it takes over even on error. Call it
 * from the handler of the request that opens the file.
 */
int handle_open(struct handles *handles, node_id node, int fd, pid_t opener,
		struct credentials credentials, handle_id *id);

/* Updates the handle's record in the fd store. */
void handle_save(struct handle *handle);

/*
 * Restores the previous worker's handles. It does no I/O on their files, since their storage may
 * have stalled.
 */
int handles_restore(struct handles *handles);

/*
 * Opens the images of the restored handles, and makes their openers quota members again. This may
 * wait for storage.
 */
void handles_reattach(struct handles *handles, struct guest_set *guests);

/*
 * Removes the handle from the table and drops its locks. It is closed when its last user puts it.
 */
void handle_release(struct handles *handles, handle_id id);

/* Records that a process uses the handle, so that it counts as a member for quotas. */
void handle_add_member(struct handle *handle, owner_id owner);

/* Returns the numbers of all handles, in an array that the caller frees. */
handle_id *handles_list(struct handles *handles, size_t *count);

/* Returns a reference for handle_put(), or NULL. An inherited handle may not have its image yet. */
struct handle *handle_get(struct handles *handles, handle_id id);

/*
 * Like handle_get(), but also opens the image if needed. On failure, returns NULL and sets errno.
 */
struct handle *handle_use(struct handles *handles, handle_id id);

/* Drops a reference, if *handle is not NULL. Dropping the last one waits for the file to close. */
void handle_put(struct handle **handle);

void handles_destroy(struct handles *handles);
