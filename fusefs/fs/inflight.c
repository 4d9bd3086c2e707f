/* Creates the in-flight region, and recovers a dead worker's requests from it. See inflight.h. */
#include "fs/inflight.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>

#include "handover/fd_store.h"

/* FUSE_NOTIFY_RESEND, which kernel headers before Linux 6.9 lack. */
#define NOTIFY_RESEND 7

/*
 * The body of RECORD_INFLIGHT, which carries the region's memfd and describes its layout.
 * RECORD_REQUEST has no body, only a memfd that holds one request.
 */
struct inflight_record {
	uint64_t count, stride, offset;
};

static int tell_kernel(int device, uint64_t unique, int code)
{
	struct fuse_out_header header = { sizeof(header), code, unique };

	return checked((int)write(device, &header, sizeof(header)));
}

/*
 * Returns whether the kernel still waits for a reply to this request. We must know, since repeating
 * a write that has been answered could undo a later one.
 *
 * FUSE has no such query, so we answer an interrupt of the request, whose number is the request's
 * with the low bit set, with EAGAIN. That fails with ENOENT unless the request is waiting. It also
 * makes the kernel repeat an interrupt that the previous worker read before it died.
 */
static bool is_waiting(int device, uint64_t unique)
{
	return unique && !(unique & 1) && tell_kernel(device, unique | 1, -EAGAIN) != -ENOENT;
}

static int copy_to_file(const struct fuse_in_header *request)
{
	AUTO_CLOSE int fd = memfd_create("vmcachefs-request", MFD_CLOEXEC);

	if (fd >= 0 && write(fd, request, request->len) == request->len)
		return take_fd(&fd);
	log_error("cannot keep a request for the next worker: %s", strerror(errno));
	return -1;
}

static void add_unanswered(struct unanswered_list *list, uint64_t unique, int fd)
{
	struct unanswered *entry = must_alloc(sizeof(*entry));

	*entry = (struct unanswered){ .unique = unique, .fd = fd };
	STAILQ_INSERT_TAIL(list, entry, link);
}

static bool is_listed(const struct unanswered_list *list, uint64_t unique)
{
	const struct unanswered *entry;

	STAILQ_FOREACH(entry, list, link)
	if (entry->unique == unique)
		return true;
	return false;
}

/*
 * Lists the requests in the previous worker's region that are still waiting. Each is put in the fd
 * store first, since the region is about to be replaced and this worker may die too.
 */
static void search_region(int device, const struct link_message *inflight,
			  struct unanswered_list *list)
{
	const struct inflight_record *record = (const void *)inflight->bytes;
	AUTO_FREE struct fuse_in_header *request = must_alloc(record->stride);

	for (uint64_t i = 0; i < record->count; i++) {
		off_t offset = (off_t)(i * record->stride + record->offset);
		int fd;

		if (pread(inflight->fd, request, sizeof(*request), offset) != sizeof(*request) ||
		    request->len > record->stride || is_listed(list, request->unique) ||
		    !is_waiting(device, request->unique))
			continue;
		fd = pread(inflight->fd, request, request->len, offset) > 0 ? copy_to_file(request)
									    : -1;
		if (fd < 0) {
			tell_kernel(device, request->unique, -EIO);
			continue;
		}
		fd_store_put(RECORD_REQUEST, request->unique, NULL, 0, fd);
		add_unanswered(list, request->unique, fd);
	}
}

bool inflight_recover(int device, struct unanswered_list *list)
{
	const struct link_message *inflight = fd_store_get(RECORD_INFLIGHT);
	struct link_message *kept;
	bool resent;

	/* This waits for the previous worker's writes to end; see inflight_create(). */
	if (inflight)
		TEMP_FAILURE_RETRY(flock(inflight->fd, LOCK_SH));
	resent = tell_kernel(device, 0, NOTIFY_RESEND) >= 0;
	STAILQ_INIT(list);
	for (size_t cursor = 0; (kept = fd_store_next(RECORD_REQUEST, &cursor));) {
		if (!resent && is_waiting(device, kept->header.key))
			add_unanswered(list, kept->header.key, take_fd(&kept->fd));
		else
			inflight_forget(kept->header.key);
	}
	if (inflight && !resent)
		search_region(device, inflight, list);
	return resent;
}

/*
 * The region also tells the next worker when this one's writes have ended. The kernel waits for a
 * process's Linux AIO when it frees the process's memory. That is normally before the process can
 * be reaped, but not if something, such as ps, is looking into that memory just then. So we lock a
 * separate open of the memfd, which only the mapping keeps alive. The lock is released when the
 * mapping goes, which is after the wait for AIO.
 */
char *inflight_create(size_t count)
{
	const struct inflight_record record = { count, REQUEST_BUFFER_BYTES, REQUEST_OFFSET };
	AUTO_CLOSE int fd = memfd_create("vmcachefs-requests", MFD_CLOEXEC);
	AUTO_CLOSE int mapped = fd < 0 ? -1 : reopen(fd, O_RDWR);
	char *region;

	if (mapped < 0 || ftruncate(fd, (off_t)(count * REQUEST_BUFFER_BYTES)) < 0 ||
	    flock(mapped, LOCK_EX) < 0)
		return NULL;
	region = mmap(NULL, count * REQUEST_BUFFER_BYTES, PROT_READ | PROT_WRITE,
		      MAP_SHARED | MAP_NORESERVE, mapped, 0);
	if (region == MAP_FAILED)
		return NULL;
	madvise(region, count * REQUEST_BUFFER_BYTES, MADV_NOHUGEPAGE);
	madvise(region, count * REQUEST_BUFFER_BYTES, MADV_DONTDUMP);
	fd_store_put(RECORD_INFLIGHT, 0, &record, sizeof(record), fd);
	return region;
}

void inflight_destroy(char *region, size_t count)
{
	munmap(region, count * REQUEST_BUFFER_BYTES);
}

void inflight_keep(const struct fuse_in_header *request)
{
	AUTO_CLOSE int fd = copy_to_file(request);

	if (fd >= 0)
		fd_store_put(RECORD_REQUEST, request->unique, NULL, 0, fd);
}

void inflight_forget(uint64_t unique)
{
	fd_store_delete(RECORD_REQUEST, unique);
}
