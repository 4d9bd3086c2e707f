/* The table of nodes, their resolution to backing files, and their records in the fd store. */
#include "fs/nodes.h"

#include <fcntl.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "fs/inode_numbers.h"
#include "handover/fd_store.h"

/* Each takes about half a KiB, and lengthens the pause at a restart by some microseconds. */
#define MAX_RETAINED 16384

/*
 * The body of RECORD_NODE. Its key is the node's number, and it carries a descriptor if the node is
 * nameless. A crash can leave `lookups` too high. The node then stays until the unmount, and so
 * does its file if a rename replaces it.
 */
struct node_record {
	uint64_t device, inode, type, birth, lookups, parent;
	uint32_t set_id, nameless;
	char name[];
};

/* Updates the node's record in the fd store. The root has none. */
static void save_locked(const struct nodes *nodes, const struct node *node)
{
	size_t length = node->name ? strlen(node->name) : 0;
	AUTO_FREE struct node_record *record = must_alloc(sizeof(*record) + length);

	ASSERT_LOCKED(&nodes->lock);
	if (!node->parent || !node->name)
		return;
	*record = (struct node_record){ node->device, node->inode,   node->type,
					node->birth,  node->lookups, node->parent->id,
					node->set_id, node->nameless };
	memcpy(record->name, node->name, length);
	fd_store_put(RECORD_NODE, node->id, record, sizeof(*record) + length,
		     node->nameless ? node->fd : -1);
}

/* Fills in the constant fields of `identity`. */
static int identify(int fd, struct node *identity)
{
	struct statx status;

	if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO | STATX_BTIME,
		  &status) < 0)
		return -errno;
	identity->device = makedev(status.stx_dev_major, status.stx_dev_minor);
	identity->inode = status.stx_ino;
	identity->type = status.stx_mode & S_IFMT;
	identity->birth = status.stx_mask & STATX_BTIME ? statx_time(status.stx_btime) : 0;
	return 0;
}

static bool same_file(const struct node *one, const struct node *other)
{
	return one->device == other->device && one->inode == other->inode &&
	       one->type == other->type && one->birth == other->birth;
}

static struct node *find_id(const struct nodes *nodes, node_id id)
{
	struct table_link *link = table_find(&nodes->by_id, id);

	return link ? container_of(link, struct node, by_id) : NULL;
}

static struct node *find_file(const struct nodes *nodes, const struct node *identity)
{
	for (struct table_link *link = table_find(&nodes->by_inode, identity->inode); link;
	     link = table_find_next(link))
		if (same_file(container_of(link, struct node, by_inode), identity))
			return container_of(link, struct node, by_inode);
	return NULL;
}

static struct node *create_node(struct nodes *nodes, const struct node *identity)
{
	struct node *node = must_alloc(sizeof(*node));

	*node = *identity;
	node->id = nodes->next_id++;
	node->fd = -1;
	table_insert(&nodes->by_id, &node->by_id, node->id);
	table_insert(&nodes->by_inode, &node->by_inode, node->inode);
	return node;
}

int nodes_init(struct nodes *nodes, int root)
{
	struct node identity = { .references = 1 };
	int error = identify(root, &identity);

	*nodes = (struct nodes){ .root = root, .root_device = identity.device, .next_id = 1 };
	TAILQ_INIT(&nodes->retained);
	if (!error)
		create_node(nodes, &identity);
	/* A random start, so that a file handle from an earlier mount leads to no other file. */
	nodes->next_id += fd_store_first_id() + (random_seed() >> 25);
	return error;
}

static void free_node(struct node *node)
{
	close_pointee(&node->fd);
	free(node->name);
	free(node);
}

void nodes_destroy(struct nodes *nodes)
{
	for (struct table_link *link = table_next(&nodes->by_id, NULL), *next; link; link = next) {
		next = table_next(&nodes->by_id, link);
		free_node(container_of(link, struct node, by_id));
	}
	table_clear(&nodes->by_id);
	table_clear(&nodes->by_inode);
}

/*
 * Takes the node out of the tables if it is unused, and then each ancestor that this leaves unused.
 * Returns them chained by `parent`, for free_unused().
 */
static struct node *take_unused(struct nodes *nodes, struct node *node)
{
	struct node *unused = NULL;

	while (node && !node->lookups && !node->references) {
		struct node *parent = node->parent;

		fd_store_delete(RECORD_NODE, node->id);
		table_remove(&nodes->by_id, &node->by_id);
		table_remove(&nodes->by_inode, &node->by_inode);
		node->parent = unused;
		unused = node;
		node = parent;
		if (node)
			node->references--;
	}
	return unused;
}

static void stop_retaining(struct nodes *nodes, struct node *node)
{
	if (!node->retained)
		return;
	TAILQ_REMOVE(&nodes->retained, node, by_age);
	nodes->retained_count--;
	node->retained = false;
	node->references--;
}

/*
 * Like take_unused(), but retains a node that the kernel has forgotten, at the expense of the
 * oldest. Without a birth time, a later file with the same inode number could pass for it.
 */
static struct node *retain_or_take(struct nodes *nodes, struct node *node)
{
	struct node *oldest;

	if (!node || node->lookups || node->retained || !node->parent || !node->birth ||
	    node->nameless || node->deleted)
		return take_unused(nodes, node);
	TAILQ_INSERT_TAIL(&nodes->retained, node, by_age);
	node->retained = true;
	node->references++;
	if (++nodes->retained_count <= MAX_RETAINED)
		return NULL;
	oldest = TAILQ_FIRST(&nodes->retained);
	stop_retaining(nodes, oldest);
	return take_unused(nodes, oldest);
}

/* Runs after the lock is released: closing a deleted file's last descriptor can take long. */
static void free_unused(struct node **unused)
{
	while (*unused) {
		struct node *node = *unused;

		*unused = node->parent;
		free_node(node);
	}
}

static bool is_within(const struct node *node, const struct node *ancestor)
{
	while (node && node != ancestor)
		node = node->parent;
	return node;
}

/* Returns the nodes that the move leaves unused, for free_unused(). */
static struct node *set_name_locked(struct nodes *nodes, struct node *node, struct node *parent,
				    const char *name)
{
	struct node *old_parent = node->parent;

	ASSERT_LOCKED(&nodes->lock);
	parent->references++;
	node->parent = parent;
	free(node->name);
	node->name = must_format("%s", name);
	save_locked(nodes, node);
	if (!old_parent)
		return NULL;
	old_parent->references--;
	return take_unused(nodes, old_parent);
}

static char *path_of(const struct node *node)
{
	char *path = must_format("%s", "");

	for (; node->parent; node = node->parent) {
		AUTO_FREE char *below = path;

		path = must_format("%s/%s", node->name, below);
	}
	return path;
}

static int resolve_once(struct nodes *nodes, node_id id)
{
	struct node expected = { 0 }, found = { 0 };
	AUTO_FREE char *path = NULL;
	AUTO_CLOSE int fd = -ESTALE;
	const struct node *node;

	pthread_mutex_lock(&nodes->lock);
	node = find_id(nodes, id);
	if (node && node->fd >= 0) {
		fd = checked(fcntl(node->fd, F_DUPFD_CLOEXEC, 0));
	} else if (node) {
		path = path_of(node);
		memcpy(&expected, node, offsetof(struct node, set_id));
	}
	pthread_mutex_unlock(&nodes->lock);
	if (path) {
		fd = open_beneath(nodes->root, path);
		if (fd == -ENOENT || fd == -ENOTDIR ||
		    (fd >= 0 && (identify(fd, &found) || !same_file(&found, &expected))))
			return -ESTALE;
	}
	return take_fd(&fd);
}

int node_resolve(struct nodes *nodes, node_id id)
{
	int fd = resolve_once(nodes, id);

	if (fd != -ESTALE)
		return fd;
	/* A rename may have moved the file but not yet its node. Wait for that, and try again. */
	WITH_LOCK(&nodes->renaming);

	return resolve_once(nodes, id);
}

/*
 * Lowers `kernel_size` to the size in a reply. Except in the first lookup, a larger size does not
 * raise it, since the kernel may discard the reply.
 */
static void note_replied_size_locked(const struct nodes *nodes, struct node *node, uint64_t size)
{
	ASSERT_LOCKED(&nodes->lock);
	if (node->lookups && size >= node->kernel_size)
		return;
	node->kernel_size = size;
	node->has_shrunk = node->size_in_doubt = node->opens;
}

static void count_lookup_locked(struct nodes *nodes, struct node *node, const struct stat *status)
{
	note_replied_size_locked(nodes, node, status->st_size);
	stop_retaining(nodes, node);
	node->lookups++;
	node->set_id = status->st_mode & (S_ISUID | S_ISGID);
}

uint64_t node_shown_inode(struct nodes *nodes, struct node *node, int fd)
{
	if (!node->shown_inode)
		node->shown_inode =
			node->inode ^ inode_number_mask(nodes->root_device, node->device, fd);
	return node->shown_inode;
}

/* Returns the node with one more lookup counted, or NULL with errno set. */
static struct node *enter(struct nodes *nodes, node_id parent_id, const char *name,
			  const struct node *identity, const struct stat *status)
{
	CLEANUP(free_unused) struct node *unused = NULL;
	AUTO_CLOSE int needless = -1;
	struct node *node, *parent;
	WITH_LOCK(&nodes->lock);

	parent = find_id(nodes, parent_id);
	node = parent ? find_file(nodes, identity) ?: create_node(nodes, identity) : NULL;
	if (!node || is_within(parent, node)) {
		errno = node ? ELOOP : ESTALE;
		return NULL;
	}
	count_lookup_locked(nodes, node, status);
	/* An O_TMPFILE has been given a name. */
	if (node->nameless && !*node->name && *name) {
		node->nameless = false;
		needless = node->opens ? -1 : take_fd(&node->fd);
	}
	unused = set_name_locked(nodes, node, parent, name);
	return node;
}

int node_enter(struct nodes *nodes, node_id parent_id, const char *name, int fd, node_id *id,
	       struct stat *status)
{
	struct node identity = { 0 }, *node;
	int error = checked(fstat(fd, status)) ?: identify(fd, &identity);

	if (error)
		return error;
	node = enter(nodes, parent_id, name, &identity, status);
	if (!node)
		return -errno;
	status->st_ino = node_shown_inode(nodes, node, fd);
	*id = node->id;
	return 0;
}

int node_reenter(struct nodes *nodes, node_id id, int fd, struct stat *status)
{
	struct node *node;

	if (fstat(fd, status) < 0)
		return -errno;
	pthread_mutex_lock(&nodes->lock);
	node = find_id(nodes, id);
	if (node) {
		count_lookup_locked(nodes, node, status);
		save_locked(nodes, node);
	}
	pthread_mutex_unlock(&nodes->lock);
	if (!node)
		return -ESTALE;
	status->st_ino = node_shown_inode(nodes, node, fd);
	return 0;
}

node_id node_parent(struct nodes *nodes, node_id id)
{
	WITH_LOCK(&nodes->lock);
	const struct node *node = find_id(nodes, id);

	return !node ? 0 : node->parent ? node->parent->id : node->id;
}

void node_deleted(struct nodes *nodes, int fd)
{
	struct node identity = { 0 }, *node;

	if (identify(fd, &identity))
		return;
	WITH_LOCK(&nodes->lock);

	node = find_file(nodes, &identity);
	if (node)
		node->deleted = true;
}

void node_forget(struct nodes *nodes, node_id id, uint64_t lookups)
{
	CLEANUP(free_unused) struct node *unused = NULL;
	struct node *node;
	WITH_LOCK(&nodes->lock);

	node = find_id(nodes, id);
	if (node) {
		node->lookups -= MIN(lookups, node->lookups);
		save_locked(nodes, node);
		unused = retain_or_take(nodes, node);
	}
}

struct node *node_of_request(struct nodes *nodes, node_id id)
{
	WITH_LOCK(&nodes->lock);

	return find_id(nodes, id);
}

int node_stat(struct nodes *nodes, node_id id, int fd, struct stat *status)
{
	struct node *node = node_of_request(nodes, id);

	if (fstat(fd, status) < 0)
		return -errno;
	if (node)
		status->st_ino = node_shown_inode(nodes, node, fd);
	WITH_LOCK(&nodes->lock);

	if (node)
		note_replied_size_locked(nodes, node, status->st_size);
	if (node && node->set_id != !!(status->st_mode & (S_ISUID | S_ISGID))) {
		node->set_id = !node->set_id;
		save_locked(nodes, node);
	}
	return 0;
}

void node_moved(struct nodes *nodes, int fd, node_id parent_id, const char *name)
{
	CLEANUP(free_unused) struct node *unused = NULL;
	struct node identity = { 0 }, *node, *parent;

	if (fd < 0 || identify(fd, &identity))
		return;
	WITH_LOCK(&nodes->lock);

	node = find_file(nodes, &identity);
	parent = find_id(nodes, parent_id);
	/* The kernel cannot be about to open a node that it has forgotten. */
	if (node && !name && node->lookups) {
		node->nameless = true;
		if (node->fd < 0)
			node->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
		save_locked(nodes, node);
	} else if (node && name && parent && !is_within(parent, node)) {
		unused = set_name_locked(nodes, node, parent, name);
	}
}

struct node *node_pin(struct nodes *nodes, node_id id, int fd, bool inherited)
{
	/*
	 * Reopening asks a network filesystem's server, which must not stall a new worker's start.
	 */
	AUTO_CLOSE int path_fd =
		inherited ? checked(fcntl(fd, F_DUPFD_CLOEXEC, 0)) : reopen(fd, O_PATH);
	struct node *node;
	WITH_LOCK(&nodes->lock);

	node = find_id(nodes, id);
	if (!node || path_fd < 0) {
		errno = node ? -path_fd : ESTALE;
		return NULL;
	}
	if (node->fd < 0)
		node->fd = take_fd(&path_fd);
	node->opens++;
	node->references++;
	return node;
}

void node_unpin(struct nodes *nodes, struct node *node)
{
	CLEANUP(free_unused) struct node *unused = NULL;
	AUTO_CLOSE int fd = -1;
	WITH_LOCK(&nodes->lock);

	ASSERT(node->opens && node->references);
	if (!--node->opens && !node->nameless)
		fd = take_fd(&node->fd);
	if (!node->opens)
		node->has_shrunk = false;
	/* The kernel drops a file's pages when it is next opened. */
	if (!node->opens && atomic_exchange(&node->paged_end, 0))
		fd_store_delete(RECORD_PAGES, node->id);
	node->references--;
	unused = take_unused(nodes, node);
}

void nodes_restore(struct nodes *nodes)
{
	node_id next_id = nodes->next_id;
	struct link_message *message;

	for (size_t cursor = 0; (message = fd_store_next(RECORD_NODE, &cursor));) {
		const struct node_record *record = (const void *)message->bytes;

		nodes->next_id = message->header.key;
		create_node(nodes, &(struct node){ .device = record->device,
						   .inode = record->inode,
						   .type = record->type,
						   .birth = (nanoseconds)record->birth,
						   .set_id = record->set_id,
						   .lookups = record->lookups,
						   .name = must_format("%s", record->name),
						   .nameless = record->nameless })
			->fd = take_fd(&message->fd);
	}
	nodes->next_id = next_id;
	for (size_t cursor = 0; (message = fd_store_next(RECORD_NODE, &cursor));) {
		struct node *node = find_id(nodes, message->header.key);

		node->parent = find_id(nodes, ((const struct node_record *)message->bytes)->parent)
				       ?: find_id(nodes, 1);
		if (node->parent)
			node->parent->references++;
	}
}

void nodes_drop_unused(struct nodes *nodes)
{
	const struct link_message *message;

	for (size_t cursor = 0; (message = fd_store_next(RECORD_NODE, &cursor));) {
		struct node *unused = retain_or_take(nodes, find_id(nodes, message->header.key));

		free_unused(&unused);
	}
}
