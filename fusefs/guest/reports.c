/* Drains kmod-scrubber's ring of transfers, and matches them with requests. */
#include "guest/reports.h"

#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>

#include "kmod-scrubber/vmcache_scrubber.h"

/* A slot is needed only from a guest's system call until its request, so few are ever in use. */
#define SLOTS 32768
#define DRAIN_STEP 64

/*
 * This exceeds any guest's request, and keeps another program's huge read from flushing the table.
 */
#define MAX_TRANSFER_PAGES ((size_t)1024)

/*
 * The table is direct-mapped. A transfer's blocks take neighbouring slots, so it seldom overwrites
 * another's.
 */
struct report_slot {
	uint64_t tag;
	page_no page;
};

static uint64_t tag_of(pid_t pid, uint64_t inode, uint64_t block)
{
	return key_hash(inode, (uint64_t)pid) + block;
}

static int open_watch(dev_t device)
{
	const struct vmcache_scrubber_watch watch = {
		.version = VMCACHE_SCRUBBER_VERSION,
		.major = major(device),
		.minor = minor(device),
	};
	AUTO_CLOSE int fd = open(VMCACHE_SCRUBBER_DEVICE, O_RDONLY | O_CLOEXEC);

	if (fd < 0 || ioctl(fd, VMCACHE_SCRUBBER_WATCH, &watch))
		return -errno;
	return take_fd(&fd);
}

static bool join_watch_locked(struct reports *reports)
{
	ASSERT_LOCKED(&reports->lock);
	reports->users += reports->users > 0;
	return reports->users;
}

/* Placing and removing the probes takes milliseconds, so requests are not locked out meanwhile. */
bool reports_get(struct reports *reports)
{
	AUTO_CLOSE int fd = -1;
	bool joined;

	pthread_mutex_lock(&reports->lock);
	joined = join_watch_locked(reports);
	pthread_mutex_unlock(&reports->lock);
	if (joined)
		return true;
	fd = open_watch(reports->device);
	WITH_LOCK(&reports->lock);

	if (join_watch_locked(reports))
		return true;
	if (fd < 0) {
		reports->state = fd == -ENOTTY ? REPORTS_OLD_MODULE : REPORTS_NO_PROBE;
		return false;
	}
	reports->fd = take_fd(&fd);
	reports->slots = must_alloc(SLOTS * sizeof(*reports->slots));
	reports->dropped_before = reports->dropped;
	reports->users = 1;
	reports->state = REPORTS_ON;
	return true;
}

void reports_put(struct reports *reports)
{
	AUTO_CLOSE int fd = -1;
	WITH_LOCK(&reports->lock);

	if (--reports->users)
		return;
	reports->state = REPORTS_UNUSED;
	fd = take_fd(&reports->fd);
	free(reports->slots);
	reports->slots = NULL;
}

/* Enters a transfer's pages in the table, and returns how many slots it has filled. */
static size_t file_locked(struct reports *reports, const struct vmcache_scrubber_transfer *transfer)
{
	uint64_t tag = tag_of(transfer->pid, transfer->inode, transfer->offset / BLOCK_BYTES);
	size_t count = MIN(transfer->pages, MAX_TRANSFER_PAGES);

	for (size_t i = 0; i < count; i++)
		reports->slots[(tag + i) % SLOTS] =
			(struct report_slot){ tag + i, transfer->address / BLOCK_BYTES + i };
	return count;
}

static void drain_locked(struct reports *reports)
{
	struct vmcache_scrubber_transfer transfers[DRAIN_STEP];
	struct vmcache_scrubber_drain drain = {
		.version = VMCACHE_SCRUBBER_VERSION,
		.count = DRAIN_STEP,
		.transfers = (uintptr_t)transfers,
	};
	size_t filled = 0;

	ASSERT_LOCKED(&reports->lock);
	/* The bound keeps a process that floods the ring from holding this request here. */
	for (int count = DRAIN_STEP; count == DRAIN_STEP && filled < SLOTS;) {
		count = ioctl(reports->fd, VMCACHE_SCRUBBER_DRAIN, &drain);
		for (int i = 0; i < count; i++)
			filled += file_locked(reports, &transfers[i]);
		if (count >= 0)
			reports->dropped = reports->dropped_before + drain.dropped;
	}
}

size_t reports_take(struct reports *reports, pid_t pid, ino_t inode, uint64_t first, size_t count,
		    page_no *pages)
{
	uint64_t tag = tag_of(pid, inode, first);
	size_t known = 0;
	WITH_LOCK(&reports->lock);

	if (!reports->users)
		return 0;
	drain_locked(reports);
	for (size_t i = 0; i < count; i++) {
		struct report_slot *slot = &reports->slots[(tag + i) % SLOTS];

		pages[i] = slot->tag == tag + i ? slot->page : 0;
		if (pages[i]) {
			slot->page = 0;
			known++;
		}
	}
	return known;
}
