/* Lock owners: their descriptors, their records in the fd store, and the routing of their I/O. */
#include "fs/lock_owner.h"

#include <stdio.h>
#include <sys/file.h>

#include "handover/fd_store.h"

/* QEMU locks QEMU_WRITER_BYTE to say that it writes, and this one to say that nobody else may. */
#define GUEST_FORBIDS_WRITES_BYTE 201

/*
 * The body of RECORD_LOCK, which carries the owner's descriptor. The record is put before the
 * descriptor takes any lock, so that no lock lapses if the worker dies.
 */
struct lock_record {
	uint64_t owner, is_flock, handle;
	/*
	 * The first release's record ends here, and its workers change locks without updating the
	 * record. So `held` is trusted only if the worker just before this one wrote it.
	 */
	uint64_t generation;
	struct byte_range held[];
};

#define MAX_SAVED_RANGES ((LINK_MAX_BYTES / 2) / sizeof(struct byte_range))

static void save(const struct lock_owner *entry)
{
	bool listed = !entry->incomplete && entry->held.count <= MAX_SAVED_RANGES;
	size_t count = listed ? entry->held.count : 0;
	size_t length = sizeof(struct lock_record) + count * sizeof(struct byte_range);
	AUTO_FREE struct lock_record *record = must_alloc(length);

	*record = (struct lock_record){ entry->owner, entry->is_flock, entry->handle->id,
					listed ? fd_store_start()->generation : UINT64_MAX };
	for (size_t i = 0; i < count; i++)
		record->held[i] = entry->held.ranges[i];
	fd_store_put(RECORD_LOCK, entry->key, record, length, entry->descriptor->fd);
}

static struct lock_descriptor *wrap_descriptor(int fd)
{
	struct lock_descriptor *descriptor = must_alloc(sizeof(*descriptor));

	descriptor->fd = fd;
	descriptor->flags = fcntl(fd, F_GETFL);
	descriptor->references = 1;
	posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
	return descriptor;
}

static void close_descriptor(void *argument)
{
	AUTO_FREE struct lock_descriptor *descriptor = argument;

	close(descriptor->fd);
}

static void put_descriptor(struct lock_descriptor *descriptor)
{
	if (descriptor && !--descriptor->references)
		task_call(close_descriptor, descriptor);
}

/*
 * Opens the backing file again, with the handle's flags. The result is writable only if the handle
 * is, because opening for writing makes overlayfs copy the file.
 */
static int open_like(const struct handle *handle)
{
	const struct backing *backing = &handle->backing;
	int flags = fcntl(backing_main_fd(backing), F_GETFL) &
		    (O_ACCMODE | O_SYNC | O_DSYNC | O_NOATIME | O_DIRECT);
	int fd = -EACCES;

	/* A process may go on to take a read lock, through another open. */
	if ((flags & O_ACCMODE) == O_WRONLY)
		fd = reopen(backing->fd, (flags & ~O_ACCMODE) | O_RDWR);
	if (fd < 0)
		fd = reopen(backing->fd, flags);
	return fd == -EMFILE ? -ENOLCK : fd;
}

/* Closing is not enough, since the supervisor's copy is closed a little later. */
static void unlock_all(int fd)
{
	flock(fd, LOCK_UN);
	fcntl(fd, F_OFD_SETLK, &(struct flock){ .l_type = F_UNLCK });
}

/* Drops a descriptor's locks and its record, unless the next worker is to inherit them. */
static void give_up(uint64_t key, int fd)
{
	if (fd_store_is_frozen())
		return;
	unlock_all(fd);
	fd_store_delete(RECORD_LOCK, key);
}

/* Recomputes the flags that route_begin() and lock_owners_forbid_writes() read. */
static void summarise(struct lock_owner *entry)
{
	WITH_LOCK(&entry->handle->node->routing);

	entry->has_locks = entry->held.count || entry->incomplete;
	/* A lock on the whole file covers both bytes too, but does not follow QEMU's rules. */
	entry->forbids_writes = byte_set_has(&entry->held, GUEST_FORBIDS_WRITES_BYTE) &&
				!byte_set_has(&entry->held, 0);
	entry->has_guest_locks =
		entry->forbids_writes && byte_set_has(&entry->held, QEMU_WRITER_BYTE);
}

static struct lock_owner *insert(struct handle *handle, uint64_t owner, bool is_flock, int fd,
				 uint64_t key)
{
	struct lock_owner *entry = must_alloc(sizeof(*entry));

	*entry = (struct lock_owner){ .owner = owner,
				      .is_flock = is_flock,
				      .handle = handle,
				      .descriptor = wrap_descriptor(fd),
				      .key = key };
	WITH_LOCK(&handle->node->routing);

	LIST_INSERT_HEAD(&handle->node->owners, entry, link);
	return entry;
}

int lock_owner_add(struct handle *handle, uint64_t owner, bool is_flock, struct lock_owner **result)
{
	static _Atomic uint64_t made;
	int fd = open_like(handle);

	ASSERT_LOCKED(&handle->node->locking);
	if (fd < 0)
		return fd;
	*result = insert(handle, owner, is_flock, fd, fd_store_first_id() + made++);
	save(*result);
	return 0;
}

/*
 * Returns a new descriptor like the handle's, which holds copies of the entry's locks. Those are
 * all read locks, since the entry's descriptor is read-only.
 */
static int copy_read_locks(const struct lock_owner *entry, const struct handle *handle)
{
	AUTO_CLOSE int fd = open_like(handle);

	for (size_t i = 0; fd >= 0 && i < entry->held.count; i++) {
		struct byte_range range = entry->held.ranges[i];
		struct flock lock = { .l_type = F_RDLCK, .l_start = (off_t)range.first };

		if (range.end != UINT64_MAX)
			lock.l_len = (off_t)(range.end - range.first);
		if (fcntl(fd, F_OFD_SETLK, &lock) < 0)
			return -errno;
	}
	return take_fd(&fd);
}

int lock_owner_use(struct lock_owner *entry, struct handle *handle)
{
	struct lock_descriptor *old = entry->descriptor, *descriptor = old;

	ASSERT_LOCKED(&handle->node->locking);
	if (entry->handle == handle)
		return 0;
	/*
	 * A write lock needs a writable descriptor, so the locks move to one. They are taken there
	 * before they are dropped on the old one, so they never lapse.
	 */
	if (handle->writable && (old->flags & O_ACCMODE) == O_RDONLY) {
		int fd = copy_read_locks(entry, handle);

		if (fd < 0)
			return fd;
		descriptor = wrap_descriptor(fd);
	}
	pthread_mutex_lock(&handle->node->routing);
	entry->handle = handle;
	entry->descriptor = descriptor;
	pthread_mutex_unlock(&handle->node->routing);
	save(entry);
	if (descriptor != old) {
		unlock_all(old->fd);
		put_descriptor(old);
	}
	return 0;
}

void lock_owner_note(struct lock_owner *entry, const struct flock *range)
{
	uint64_t first = range->l_start;
	struct byte_range bytes = { first, range->l_len ? first + range->l_len : UINT64_MAX };

	ASSERT_LOCKED(&entry->handle->node->locking);
	if (range->l_type == F_UNLCK)
		byte_set_remove(&entry->held, bytes);
	else
		byte_set_add(&entry->held, bytes);
	summarise(entry);
	save(entry);
}

void lock_owner_remove(struct lock_owner *entry)
{
	struct node *node = entry->handle->node;

	ASSERT_LOCKED(&node->locking);
	pthread_mutex_lock(&node->routing);
	LIST_REMOVE(entry, link);
	pthread_mutex_unlock(&node->routing);
	give_up(entry->key, entry->descriptor->fd);
	put_descriptor(entry->descriptor);
	byte_set_clear(&entry->held);
	free(entry);
}

/*
 * Reads the entry's locks from /proc. The kernel may list none if the file is on another FUSE
 * filesystem, so an empty list leaves the entry incomplete.
 */
static void ask_kernel_for_locks(struct lock_owner *entry)
{
	AUTO_FREE char *path = must_format("/proc/self/fdinfo/%d", entry->descriptor->fd);
	FILE *file = fopen(path, "re");
	char line[256], first[24], last[24];

	entry->incomplete = true;
	while (file && fgets(line, sizeof(line), file)) {
		if (sscanf(line, "lock: %*s %*s %*s %*s %*s %*s %23s %23s", first, last) != 2)
			continue;
		byte_set_add(&entry->held,
			     (struct byte_range){ strtoull(first, NULL, 10),
						  strcmp(last, "EOF") != 0
							  ? strtoull(last, NULL, 10) + 1
							  : UINT64_MAX });
		entry->incomplete = false;
	}
	if (file)
		fclose(file);
}

static void restore(struct handle *handle, struct link_message *message)
{
	const struct lock_record *record = (const void *)message->bytes;
	struct lock_owner *entry;

	/*
	 * The first release did no I/O on this descriptor, so it may lack O_DIRECT. If the
	 * filesystem refuses the flag, the descriptor stays buffered.
	 */
	fcntl(message->fd, F_SETFL, fcntl(message->fd, F_GETFL) | O_DIRECT);
	entry = insert(handle, record->owner, record->is_flock, take_fd(&message->fd),
		       message->header.key);
	if (message->length >= sizeof(*record) &&
	    record->generation + 1 == fd_store_start()->generation) {
		size_t count = (message->length - sizeof(*record)) / sizeof(struct byte_range);

		for (size_t i = 0; i < count; i++)
			byte_set_add(&entry->held, record->held[i]);
	} else {
		ask_kernel_for_locks(entry);
	}
	summarise(entry);
	save(entry);
}

void lock_owners_restore(struct handles *handles)
{
	struct link_message *message;

	for (size_t cursor = 0; (message = fd_store_next(RECORD_LOCK, &cursor));) {
		const struct lock_record *record = (const void *)message->bytes;
		CLEANUP(handle_put) struct handle *handle = handle_get(handles, record->handle);

		if (handle)
			restore(handle, message);
		else
			give_up(message->header.key, message->fd);
	}
}

bool lock_owners_forbid_writes(struct node *node)
{
	const struct lock_owner *entry;
	WITH_LOCK(&node->routing);

	LIST_FOREACH(entry, &node->owners, link)
		if (entry->forbids_writes)
			return true;
	return false;
}

/*
 * Returns whether the entry holds locks for this handle or owner, and its descriptor allows the
 * I/O.
 */
static bool can_carry(const struct lock_owner *entry, const struct handle *handle, uint64_t owner,
		      bool writes)
{
	return entry->has_locks &&
	       (entry->handle == handle || (owner && !entry->is_flock && entry->owner == owner)) &&
	       (entry->descriptor->flags & O_ACCMODE) != (writes ? O_RDONLY : O_WRONLY);
}

struct route route_begin(const struct handle *handle, uint64_t owner, bool writes)
{
	struct route route = { .backing = handle->backing };
	const struct lock_owner *entry, *chosen = NULL;
	WITH_LOCK(&handle->node->routing);

	LIST_FOREACH(entry, &handle->node->owners, link)
		if (can_carry(entry, handle, owner, writes) && (!chosen || entry->has_guest_locks))
			chosen = entry;
	if (!chosen)
		return route;
	route.descriptor = chosen->descriptor;
	route.descriptor->references++;
	route.backing.locks = chosen->has_guest_locks ? LOCKS_OF_GUEST : LOCKS_OTHER;
	if (route.descriptor->flags & O_DIRECT) {
		route.backing.direct = route.descriptor->fd;
	} else {
		route.backing.fd = route.descriptor->fd;
		route.backing.direct = -1;
	}
	return route;
}

void route_end(const struct route *route)
{
	put_descriptor(route->descriptor);
}
