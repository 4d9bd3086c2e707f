/*
 * The files that the kernel knows, by number. A node holds no descriptor, only its parent and its
 * latest name: so a large tree costs no descriptors, and a deleted image's space is freed. It is
 * resolved from the root for each request, following no link, and checked to be the same file.
 * Only a node that is open, or has lost its name, keeps a descriptor.
 */
#pragma once

#include <sys/queue.h>
#include <sys/stat.h>

#include "common/base/table.h"
#include "engine/task.h"

/* Never reused. The root is 1. */
typedef uint64_t node_id;

struct node {
	/* Constant. */
	node_id id;
	dev_t device;
	ino_t inode;
	mode_t type;
	nanoseconds birth; /* tells a reused inode number, where the filesystem has it */

	atomic_bool set_id; /* set-user-ID or set-group-ID, as last seen */

	/* Under nodes->lock. */
	struct table_link by_id, by_inode;
	uint64_t lookups; /* the kernel's references */
	struct node *parent;
	char *name;
	unsigned int references; /* children and handles */
	int fd;
	unsigned int opens;
	bool nameless;

	/* See size.h. */
	struct task_mutex sizing;     /* held across an announcement or a truncation */
	_Atomic uint64_t kernel_size; /* the kernel believes at least this */
	atomic_bool has_shrunk;	      /* while it was open */
	atomic_bool size_in_doubt;    /* it has shrunk since the last poll */

	/* See locks.c and lock_owner.h. */
	pthread_mutex_t locking; /* held across requests to storage */
	pthread_mutex_t routing; /* never held across them; taken after `locking` */
	pthread_cond_t unlocked;
	LIST_HEAD(, lock_owner) owners;
};

struct nodes {
	int root;
	pthread_mutex_t renaming; /* held from a rename until its nodes have their new names */
	pthread_mutex_t lock;
	struct table by_id, by_inode;
	node_id next_id;
};

int nodes_init(struct nodes *nodes, int root);

/* Takes up the last worker's; and, once the handles are back too, frees those that nothing holds.
 */
void nodes_restore(struct nodes *nodes);
void nodes_drop_unused(struct nodes *nodes);

void nodes_destroy(struct nodes *nodes);

/* Returns an O_PATH descriptor, or -ESTALE, upon which the kernel looks the name up again. */
int node_resolve(struct nodes *nodes, node_id id);

/* Counts one lookup of the file behind `fd`, which is `name` in `parent`. */
int node_enter(struct nodes *nodes, node_id parent, const char *name, int fd, node_id *id,
	       struct stat *status);
void node_forget(struct nodes *nodes, node_id id, uint64_t lookups);

/* The node of the request in hand, which the kernel keeps until the reply; or NULL. */
struct node *node_of_request(struct nodes *nodes, node_id id);

/* fstat for a reply to the kernel. It also refreshes `set_id` and `kernel_size`. */
int node_stat(struct nodes *nodes, node_id id, int fd, struct stat *status);

/* The file behind `fd` is now `name` in `parent`; or, with no name, can only be reached by `fd`. */
void node_moved(struct nodes *nodes, int fd, node_id parent, const char *name);

/* Keeps the node, and a descriptor of it, until node_unpin(). Returns NULL and sets errno. */
struct node *node_pin(struct nodes *nodes, node_id id, int fd, bool inherited);
void node_unpin(struct nodes *nodes, struct node *node);
