/* Open files and directories, by number. Each has descriptors of its own. */
#pragma once

#include <dirent.h>

#include "fs/nodes.h"
#include "image/image.h"

/* Never reused. */
typedef uint64_t handle_id;

/* Processes that are counted as having one open file: its opener, and those it was passed to. */
#define MAX_MEMBERS 8

struct handle {
	/* Constant. */
	handle_id id;
	struct handles *handles;
	struct node *node;
	struct backing backing;
	bool writable;
	/*
	 * Another open of a writable file. The kernel reports an error of write-back once to each,
	 * so this still has one that a worker took with it when it died in fsync.
	 */
	int witness;
	uint64_t opened_by; /* the request */
	pid_t opener;

	/* NULL for a directory. A handle of the last worker gets it at its first use. */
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
	nanoseconds flushed_at; /* under node->locking */

	pthread_mutex_t listing; /* the next two */
	DIR *directory;
	off_t position;
};

struct handles {
	struct nodes *nodes;
	struct image_set *images;
	pthread_rwlock_t lock;
	struct table by_id;
	handle_id last_id;
};

/* Takes over `fd`, an open file or directory, even on error. Call it in the request that opens. */
int handle_open(struct handles *handles, node_id node, int fd, pid_t opener, handle_id *id);

/* Brings its record with the supervisor up to date. */
void handle_save(struct handle *handle);

/* Takes up the last worker's, with no I/O on their files, whose storage may have stalled. */
int handles_restore(struct handles *handles);
void handles_reattach(struct handles *handles, struct guest_set *guests);

/* The handle is closed once its last user has put it. */
void handle_release(struct handles *handles, handle_id id);

/* Notes that a process has the file open. */
void handle_add_member(struct handle *handle, owner_id owner);

/* The numbers of all handles, for the caller to free. */
handle_id *handles_list(struct handles *handles, size_t *count);

struct handle *handle_get(struct handles *handles, handle_id id);

/* The same, with its image. Returns NULL and sets errno. */
struct handle *handle_use(struct handles *handles, handle_id id);
void handle_put(struct handle **handle);

void handles_destroy(struct handles *handles);
