/* Announces file sizes to the kernel, and refuses its rollbacks. size.h explains why. */
#include "fs/size.h"

#include <linux/fuse.h>
#include <sys/mman.h>
#include <sys/uio.h>

#include "fs/internal.h"
#include "fs/lock_owner.h"
#include "fs/pages.h"

/* Rounds alternate: one starts revalidations, and the next announces what they have found. */
#define POLL_INTERVAL (500 * MILLISECOND)

/* The kernel's truncation follows the failed write at once, unless its thread is kept waiting. */
#define ROLLBACK_TIMEOUT (10 * SECOND)

/* As `rollback_size`: the announcement failed, so a rollback could be to any size. */
#define ANY_SIZE UINT64_MAX

struct size_poller {
	pthread_t thread;
	pthread_mutex_t lock;
	pthread_cond_t changed;
	bool polling, paused, stopping;
};

struct announcement {
	struct fs *fs;
	const struct handle *handle;
	uint64_t size; /* that the kernel has been told, or 0 */
	bool stored;   /* the kernel has made a page for the last byte */
};

/* Returns 0 or a negative errno. */
static int notify_store(int device, node_id node, uint64_t offset, void *byte)
{
	struct fuse_notify_store_out body = { .nodeid = node, .offset = offset, .size = 1 };
	struct fuse_out_header header = { .len = sizeof(header) + sizeof(body) + 1,
					  .error = FUSE_NOTIFY_STORE };
	const struct iovec pieces[] = { { &header, sizeof(header) },
					{ &body, sizeof(body) },
					{ byte, 1 } };

	return MIN(checked((int)writev(device, pieces, ARRAY_SIZE(pieces))), 0);
}

/*
 * Storing the file's last byte in the kernel's page cache is the only notification that raises the
 * kernel's size. But it must not overwrite what a mapping has put there. The kernel raises the size
 * first, then locks the page, and only then reads our byte. So the byte is in memory of its own,
 * which pages.c makes unreadable once the page may be dirty. The store then ends in EFAULT, having
 * raised the size all the same.
 */
static void store_last_byte(void *argument)
{
	struct announcement *announcement = argument;
	struct fs *fs = announcement->fs;
	struct node *node = announcement->handle->node;
	uint8_t *byte = mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	uint64_t size;
	int error;

	if (byte == MAP_FAILED)
		return;
	if (image_read_last_byte(announcement->handle->image, &size, byte)) {
		/* This makes the kernel ignore attributes that are on their way, with an older
		 * size. */
		fuse_lowlevel_notify_inval_inode(fs->session, node->id, -1, 0);
		pages_guard_store(&fs->nodes, node, byte, size - 1);
		error = notify_store(fuse_session_fd(fs->session), node->id, size - 1, byte);
		announcement->stored = pages_end_store(&fs->nodes, node) && !error;
		announcement->size = !error || error == -EFAULT ? size : 0;
	}
	munmap(byte, 1);
}

static void drop_last_page(void *argument)
{
	const struct announcement *announcement = argument;

	fuse_lowlevel_notify_inval_inode(announcement->fs->session, announcement->handle->node->id,
					 (off_t)announcement->size - 1, 1);
}

/*
 * Announces the size if it is above `kernel_size`, or regardless with `even_if_known`. Returns
 * false if an announcement was needed and has failed.
 */
static bool announce(struct fs *fs, const struct handle *handle, bool even_if_known)
{
	struct announcement announcement = { .fs = fs, .handle = handle };
	struct node *node = handle->node;
	uint64_t known;
	bool needed;

	task_mutex_lock(&node->sizing);
	known = node->kernel_size;
	needed = image_size(handle->image) > (even_if_known ? 0 : known);
	if (needed) {
		task_call(store_last_byte, &announcement);
		atomic_compare_exchange_strong(&node->kernel_size, &known,
					       MAX(known, announcement.size));
	}
	task_mutex_unlock(&node->sizing);
	/* This can wait for a write-back, which a truncation that waits for `sizing` holds up. */
	if (announcement.stored)
		task_call(drop_last_page, &announcement);
	return !needed || announcement.size;
}

void size_announce(struct fs *fs, const struct handle *handle)
{
	if (image_size(handle->image) <= handle->node->kernel_size)
		return;
	announce(fs, handle, false);
}

void size_note_change(struct handle *handle, uint64_t end)
{
	uint64_t known = handle->node->kernel_size;

	while (known < end &&
	       !atomic_compare_exchange_weak(&handle->node->kernel_size, &known, end))
		;
}

void size_note_failed_write(struct fs *fs, struct handle *handle, uint64_t end)
{
	bool extends = end > handle->node->kernel_size;
	/* The kernel splits a large write, and takes no size from its other pieces if one fails. */
	bool told = !image_revalidate(handle->image) && announce(fs, handle, true);

	if (told && !extends)
		return;
	handle->rollback_size = told ? handle->node->kernel_size : ANY_SIZE;
	handle->rollback_until = monotonic_now() + ROLLBACK_TIMEOUT;
}

/* A rollback looks like any ftruncate(), so only its timing and its size give it away. */
static bool may_be_rollback(struct handle *handle, uint64_t size)
{
	return atomic_exchange(&handle->rollback_until, 0) > monotonic_now() &&
	       (handle->rollback_size == size || handle->rollback_size == ANY_SIZE);
}

int size_truncate(struct handle *handle, uint64_t size)
{
	WITH_ROUTE(route, handle, 0, true);
	int error;

	/*
	 * The kernel ignores this error, and a caller that meant to truncate can try again.
	 */
	if (may_be_rollback(handle, size))
		return image_revalidate(handle->image) || size != image_size(handle->image)
			       ? -EAGAIN
			       : 0;
	error = image_truncate(handle->image, &route.backing, size);
	if (!error)
		size_note_change(handle, size);
	return error;
}

static void poll_file(struct fs *fs, const struct handle *handle, bool revalidate)
{
	struct node *node = handle->node;

	/*
	 * A file that QEMU has locked against other writers is not polled unless it has been seen
	 * to shrink, so an idle guest causes no requests to storage.
	 */
	if (revalidate && (node->has_shrunk || !lock_owners_forbid_writes(node)))
		image_revalidate_soon(handle->image);
	pages_poll(handle);
	/* The reply to a chown sets the size even if an announcement has overtaken it. */
	announce(fs, handle, atomic_exchange(&node->size_in_doubt, false));
}

static void poll_files(struct fs *fs, bool revalidate)
{
	size_t count;
	AUTO_FREE handle_id *ids = handles_list(&fs->handles, &count);

	while (count--) {
		CLEANUP(handle_put) struct handle *handle = handle_get(&fs->handles, ids[count]);

		if (handle && handle->image)
			poll_file(fs, handle, revalidate);
	}
}

static void *run_poller(void *argument)
{
	struct fs *fs = argument;
	struct size_poller *poller = fs->poller;
	bool revalidate = false;
	WITH_LOCK(&poller->lock);

	while (!poller->stopping) {
		if (wait_until(&poller->changed, &poller->lock, monotonic_now() + POLL_INTERVAL) ||
		    poller->paused || poller->stopping)
			continue;
		poller->polling = true;
		pthread_mutex_unlock(&poller->lock);
		poll_files(fs, revalidate = !revalidate);
		pthread_mutex_lock(&poller->lock);
		poller->polling = false;
		pthread_cond_broadcast(&poller->changed);
	}
	return NULL;
}

int size_poller_start(struct fs *fs)
{
	fs->poller = must_alloc(sizeof(*fs->poller));
	return thread_start(&fs->poller->thread, "size-poller", run_poller, fs);
}

bool size_poller_pause(struct fs *fs, nanoseconds deadline)
{
	struct size_poller *poller = fs->poller;
	WITH_LOCK(&poller->lock);

	poller->paused = true;
	while (poller->polling && wait_until(&poller->changed, &poller->lock, deadline))
		;
	return !poller->polling;
}

void size_poller_resume(struct fs *fs)
{
	WITH_LOCK(&fs->poller->lock);

	fs->poller->paused = false;
}

void size_poller_stop(struct fs *fs)
{
	pthread_mutex_lock(&fs->poller->lock);
	fs->poller->stopping = true;
	pthread_cond_broadcast(&fs->poller->changed);
	pthread_mutex_unlock(&fs->poller->lock);
	pthread_join(fs->poller->thread, NULL);
	free(fs->poller);
}
