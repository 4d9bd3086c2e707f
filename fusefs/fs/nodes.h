/*
 * Nodes: the files and directories that the kernel has looked up, and knows by number.
 *
 * A node normally holds no descriptor, only its parent and its latest name. So a large tree costs
 * no descriptors, and a deleted image's space is freed. The price is that each request resolves the
 * path from the root again, following no symbolic link, and checks that it still leads to the same
 * file. Only a node that is open, or has lost its name, keeps a descriptor.
 *
 * A file handle, as an NFS server gives out, holds a node's number. The kernel may bring that back
 * after it has forgotten the node, so the most recently forgotten nodes are retained.
 */
#pragma once

#include <sys/queue.h>
#include <sys/stat.h>

#include "common/base/table.h"
#include "engine/task.h"

/* A number is never reused, even by a later worker. The root is 1. */
typedef uint64_t node_id;

struct node {
	/* Constant. */
	node_id id;
	dev_t device;
	ino_t inode;
	mode_t type;
	/* The creation time, where the filesystem has one. It exposes a reused inode number. */
	nanoseconds birth;

	atomic_bool set_id;	      /* set-user-ID or set-group-ID, as last seen */
	_Atomic uint64_t shown_inode; /* see inode_numbers.h; 0 until node_shown_inode() */

	/* Under nodes->lock. */
	struct table_link by_id, by_inode;
	uint64_t lookups; /* the kernel's references */
	struct node *parent;
	char *name;
	unsigned int references; /* children and handles */
	/* Kept while it is open or nameless, and otherwise negative. */
	int fd;
	unsigned int opens;
	/* Only `fd` reaches it: it is an O_TMPFILE, a removed directory, or replaced by a rename.
	 */
	bool nameless;
	bool deleted;  /* through the mount, so there is no point in retaining it */
	bool retained; /* it is in nodes->retained, which counts as a reference */
	TAILQ_ENTRY(node) by_age;

	/* See pages.h. `paged_end` is written under nodes->lock, and reset at the last close. */
	_Atomic uint64_t paged_end;
	uint8_t *guarded_byte; /* under nodes->lock; see pages_guard_store() */
	_Atomic nanoseconds page_read_at, pages_stale_at;
	nanoseconds pages_dropped_at; /* the poller's own */

	/* See access_time.h. */
	_Atomic nanoseconds access_check_at;
	atomic_uint access_checks; /* in progress */

	/* See size.h. */
	struct task_mutex sizing;     /* held across an announcement or a truncation */
	_Atomic uint64_t kernel_size; /* a lower bound of the size that the kernel has */
	atomic_bool has_shrunk;	      /* it has been seen to shrink while open */
	atomic_bool size_in_doubt;    /* it has shrunk since the last poll */

	/* See locks.c and lock_owner.h. */
	pthread_mutex_t locking; /* held across requests to storage */
	pthread_mutex_t routing; /* never held across them; taken after `locking` */
	pthread_cond_t unlocked;
	LIST_HEAD(, lock_owner) owners;
};

struct nodes {
	int root;
	dev_t root_device;
	pthread_mutex_t renaming; /* held from a rename until its nodes have their new names */
	pthread_mutex_t lock;
	struct table by_id, by_inode;
	node_id next_id;
	TAILQ_HEAD(, node) retained; /* oldest first */
	size_t retained_count;
};

int nodes_init(struct nodes *nodes, int root);

/* Restores the previous worker's nodes from the fd store. */
void nodes_restore(struct nodes *nodes);

/* Retains or frees the restored nodes that the kernel has forgotten. Restore the handles first. */
void nodes_drop_unused(struct nodes *nodes);

void nodes_destroy(struct nodes *nodes);

/*
 * Returns a descriptor of the node's file, which may be only O_PATH, or a negative errno. -ESTALE
 * means that the name no longer leads to the file, and makes the kernel look it up again.
 */
int node_resolve(struct nodes *nodes, node_id id);

/*
 * Finds or creates the node of the file behind `fd`, which is `name` in `parent`, and counts one
 * lookup of it. The name of an O_TMPFILE is "". Returns its number and its attributes for the
 * reply.
 */
int node_enter(struct nodes *nodes, node_id parent, const char *name, int fd, node_id *id,
	       struct stat *status);
void node_forget(struct nodes *nodes, node_id id, uint64_t lookups);

/* Like node_enter(), for a node that a file handle names. `fd` is from node_resolve(). */
int node_reenter(struct nodes *nodes, node_id id, int fd, struct stat *status);

/* Returns the number of the node's parent, or 0 if there is no such node. The root is its own. */
node_id node_parent(struct nodes *nodes, node_id id);

/* Records that the file behind `fd` has lost its last name. */
void node_deleted(struct nodes *nodes, int fd);

/* Returns the inode number that the mount shows for the node, whose file `fd` must be. */
uint64_t node_shown_inode(struct nodes *nodes, struct node *node, int fd);

/*
 * Returns the node that the current request names, or NULL. It takes no reference, since the kernel
 * keeps its own until the reply.
 */
struct node *node_of_request(struct nodes *nodes, node_id id);

/* fstat for a reply to the kernel. It also refreshes `set_id` and `kernel_size`. */
int node_stat(struct nodes *nodes, node_id id, int fd, struct stat *status);

/*
 * Records that the file behind `fd` is now `name` in `parent`. If `name` is NULL, the file has lost
 * its name, and its node keeps a duplicate of `fd`.
 */
void node_moved(struct nodes *nodes, int fd, node_id parent, const char *name);

/*
 * Keeps the node, and a descriptor of its file, until node_unpin(). `inherited` says that `fd`
 * comes from the previous worker. On failure, returns NULL and sets errno.
 */
struct node *node_pin(struct nodes *nodes, node_id id, int fd, bool inherited);
void node_unpin(struct nodes *nodes, struct node *node);
