/* Takes, tests and drops locks on backing files. locks.h explains the design. */
#include "fs/locks.h"

#include <sys/file.h>

#include "fs/lock_owner.h"

/* How long after a close its RELEASE may still be on the way. */
#define RELEASE_TIMEOUT SECOND

static struct lock_owner *find_owner_locked(const struct lock_request *request)
{
	struct lock_owner *entry;

	ASSERT_LOCKED(&request->handle->node->locking);
	LIST_FOREACH(entry, &request->handle->node->owners, link)
		if (request->flock_operation ? entry->is_flock && entry->handle == request->handle
					     : !entry->is_flock && entry->owner == request->owner)
			return entry;
	return NULL;
}

/*
 * close() returns before RELEASE arrives, so a VM that is restarted at once would conflict with its
 * own old locks. If another open of the file has just been closed, this waits once, with
 * node->locking released, and returns true; the caller should then check again. With `same_opener`,
 * only opens by the same process that still hold locks count.
 */
static bool await_release_locked(const struct handle *handle, bool same_opener)
{
	struct node *node = handle->node;
	const struct lock_owner *entry;
	nanoseconds deadline = 0;

	ASSERT_LOCKED(&node->locking);
	LIST_FOREACH(entry, &node->owners, link)
		if (entry->handle != handle && entry->handle->flushed_at &&
		    (!same_opener || (entry->has_locks && entry->handle->opener == handle->opener)))
			deadline = MAX(deadline, entry->handle->flushed_at + RELEASE_TIMEOUT);
	if (deadline <= monotonic_now())
		return false;
	wait_until(&node->unlocked, &node->locking, deadline);
	return true;
}

/*
 * Finds the request's owner, but first waits for a stale one to go. An OFD lock's owner is derived
 * from a kernel address, which a new open may reuse before the old one's RELEASE arrives.
 */
static struct lock_owner *find_live_owner_locked(const struct lock_request *request)
{
	struct lock_owner *entry;

	ASSERT_LOCKED(&request->handle->node->locking);
	while ((entry = find_owner_locked(request)) && entry->handle != request->handle &&
	       entry->handle->flushed_at && await_release_locked(request->handle, false))
		;
	return entry;
}

static int set_once_locked(const struct lock_request *request)
{
	struct lock_owner *entry = find_live_owner_locked(request);
	struct flock range = request->range;
	int error;

	ASSERT_LOCKED(&request->handle->node->locking);
	if (!entry && range.l_type == F_UNLCK)
		return 0;
	error = entry ? lock_owner_use(entry, request->handle)
		      : lock_owner_add(request->handle, request->owner, request->flock_operation,
				       &entry);
	if (error)
		return error;
	range.l_pid = 0;
	error = checked(request->flock_operation
				? flock(entry->descriptor->fd, request->flock_operation | LOCK_NB)
				: fcntl(entry->descriptor->fd, F_OFD_SETLK, &range));
	if (!error)
		lock_owner_note(entry, &range);
	return error == -EACCES ? -EAGAIN : error;
}

int locks_set(const struct lock_request *request, bool wait_for_release)
{
	int error;
	WITH_LOCK(&request->handle->node->locking);

	do
		error = set_once_locked(request);
	while (error == -EAGAIN && wait_for_release &&
	       await_release_locked(request->handle, false));
	/*
	 * To hand an image over, QEMU opens it again, closes the old open with its locks still
	 * held, and unlocks the new one. The next host locks at once, and cannot wait for our
	 * RELEASE. So the reply to the unlock waits for it.
	 */
	while (request->range.l_type == F_UNLCK && wait_for_release &&
	       await_release_locked(request->handle, true))
		;
	return error;
}

int locks_test(struct lock_request *request)
{
	struct flock found;
	WITH_LOCK(&request->handle->node->locking);

	do {
		const struct lock_owner *entry = find_live_owner_locked(request);

		found = request->range;
		found.l_pid = 0;
		if (fcntl(entry ? entry->descriptor->fd : request->handle->backing.fd, F_OFD_GETLK,
			  &found) < 0)
			return -errno;
	} while (found.l_type != F_UNLCK && await_release_locked(request->handle, false));
	request->range = found;
	return 0;
}

static void remove_owner_locked(struct node *node, struct lock_owner *entry)
{
	ASSERT_LOCKED(&node->locking);
	lock_owner_remove(entry);
	pthread_cond_broadcast(&node->unlocked);
}

void locks_flush(struct handle *handle, uint64_t owner)
{
	struct lock_owner *entry;
	WITH_LOCK(&handle->node->locking);

	handle->flushed_at = monotonic_now();
	entry = find_owner_locked(&(struct lock_request){ .handle = handle, .owner = owner });
	if (entry)
		remove_owner_locked(handle->node, entry);
}

void locks_release(struct handle *handle)
{
	WITH_LOCK(&handle->node->locking);

	for (struct lock_owner *entry = LIST_FIRST(&handle->node->owners), *next; entry;
	     entry = next) {
		next = LIST_NEXT(entry, link);
		if (entry->handle == handle)
			remove_owner_locked(handle->node, entry);
	}
}
