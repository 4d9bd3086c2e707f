#include "fs/locks.h"

#include <sys/file.h>

#include "supervisor/vault.h"

/* How long after a close its RELEASE may still be on the way. */
#define RELEASE_PATIENCE SECOND

/* Under node->locking. */
struct lock_owner {
	LIST_ENTRY(lock_owner) link;
	uint64_t owner;
	bool is_flock;
	struct handle *handle; /* the one that it last locked through */
	int fd;
	uint64_t key; /* of its record */
};

/* RECORD_LOCK, with the descriptor. It is put before that has any lock. */
struct lock_record {
	uint64_t owner, is_flock, handle;
};

static void save(const struct lock_owner *entry)
{
	const struct lock_record record = { entry->owner, entry->is_flock, entry->handle->id };

	vault_put(RECORD_LOCK, entry->key, &record, sizeof(record), entry->fd);
}

/* Closing is not enough, since the supervisor's copy is closed a little later. */
static void give_up(uint64_t key, int fd)
{
	if (vault_is_frozen())
		return;
	flock(fd, LOCK_UN);
	fcntl(fd, F_OFD_SETLK, &(struct flock){ .l_type = F_UNLCK });
	vault_delete(RECORD_LOCK, key);
}

static struct lock_owner *find_owner(const struct lock_request *request)
{
	struct lock_owner *entry;

	LIST_FOREACH(entry, &request->handle->node->owners, link)
		if (request->flock_operation ? entry->is_flock && entry->handle == request->handle
					     : !entry->is_flock && entry->owner == request->owner)
			return entry;
	return NULL;
}

/*
 * close() returns before RELEASE arrives, so a VM that is restarted at once would meet its own old
 * locks. Waits once for an owner whose open may be in that state; false if there is none.
 */
static bool await_release(const struct handle *handle)
{
	struct node *node = handle->node;
	const struct lock_owner *entry;
	nanoseconds deadline = 0;

	LIST_FOREACH(entry, &node->owners, link)
		if (entry->handle != handle && entry->handle->flushed_at)
			deadline = MAX(deadline, entry->handle->flushed_at + RELEASE_PATIENCE);
	if (deadline <= monotonic_now())
		return false;
	wait_until(&node->unlocked, &node->locking, deadline);
	return true;
}

/* An OFD owner is a kernel address, which a new open may reuse before the old one's RELEASE. */
static struct lock_owner *find_live_owner(const struct lock_request *request)
{
	struct lock_owner *entry;

	while ((entry = find_owner(request)) && entry->handle != request->handle &&
	       entry->handle->flushed_at && await_release(request->handle))
		;
	return entry;
}

static int add_owner(const struct lock_request *request)
{
	static _Atomic uint64_t made;
	struct handle *handle = request->handle;
	/* A POSIX owner may go on to take the other type of lock, through another open. */
	int fd = reopen(handle->backing.fd, O_RDWR);
	struct lock_owner *entry;

	if (fd < 0)
		fd = reopen(handle->backing.fd, fcntl(handle->backing.fd, F_GETFL) & O_ACCMODE);
	if (fd < 0)
		return fd == -EMFILE ? -ENOLCK : fd;
	entry = must_alloc(sizeof(*entry));
	entry->owner = request->owner;
	entry->is_flock = request->flock_operation;
	entry->handle = handle;
	entry->fd = fd;
	entry->key = vault_first_id() + made++;
	save(entry);
	LIST_INSERT_HEAD(&handle->node->owners, entry, link);
	return 0;
}

static int set_once(const struct lock_request *request)
{
	struct lock_owner *entry = find_live_owner(request);
	struct flock range = request->range;
	int error = entry ? 0 : add_owner(request);

	if (error)
		return error;
	entry = find_owner(request);
	if (entry->handle != request->handle) {
		entry->handle = request->handle;
		save(entry);
	}
	range.l_pid = 0;
	error = checked(request->flock_operation
				? flock(entry->fd, request->flock_operation | LOCK_NB)
				: fcntl(entry->fd, F_OFD_SETLK, &range));
	return error == -EACCES ? -EAGAIN : error;
}

int locks_set(const struct lock_request *request, bool patient)
{
	int error;
	WITH_LOCK(&request->handle->node->locking);

	do
		error = set_once(request);
	while (error == -EAGAIN && patient && await_release(request->handle));
	return error;
}

int locks_test(struct lock_request *request)
{
	struct flock found;
	WITH_LOCK(&request->handle->node->locking);

	do {
		const struct lock_owner *entry = find_live_owner(request);

		found = request->range;
		found.l_pid = 0;
		if (fcntl(entry ? entry->fd : request->handle->backing.fd, F_OFD_GETLK, &found) < 0)
			return -errno;
	} while (found.l_type != F_UNLCK && await_release(request->handle));
	request->range = found;
	return 0;
}

static void remove_owner(struct node *node, struct lock_owner *entry)
{
	LIST_REMOVE(entry, link);
	give_up(entry->key, entry->fd);
	close(entry->fd);
	free(entry);
	pthread_cond_broadcast(&node->unlocked);
}

void locks_flush(struct handle *handle, uint64_t owner)
{
	struct lock_owner *entry;
	WITH_LOCK(&handle->node->locking);

	handle->flushed_at = monotonic_now();
	entry = find_owner(&(struct lock_request){ .handle = handle, .owner = owner });
	if (entry)
		remove_owner(handle->node, entry);
}

void locks_release(struct handle *handle)
{
	WITH_LOCK(&handle->node->locking);

	for (struct lock_owner *entry = LIST_FIRST(&handle->node->owners), *next; entry;
	     entry = next) {
		next = LIST_NEXT(entry, link);
		if (entry->handle == handle)
			remove_owner(handle->node, entry);
	}
}

void locks_restore(struct handles *handles)
{
	struct link_message *message;

	for (size_t cursor = 0; (message = vault_next(RECORD_LOCK, &cursor));) {
		const struct lock_record *record = (const void *)message->bytes;
		CLEANUP(handle_put) struct handle *handle = handle_get(handles, record->handle);
		struct lock_owner *entry;

		if (!handle) {
			give_up(message->header.key, message->fd);
			continue;
		}
		entry = must_alloc(sizeof(*entry));
		*entry = (struct lock_owner){ .owner = record->owner,
					      .is_flock = record->is_flock,
					      .handle = handle,
					      .fd = take_fd(&message->fd),
					      .key = message->header.key };
		LIST_INSERT_HEAD(&handle->node->owners, entry, link);
	}
}
