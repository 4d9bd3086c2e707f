#include "fs/desk.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>

#include "handover/vault.h"

#define NOTIFY_RESEND 7

/* RECORD_DESK, with the memory as its descriptor. RECORD_REQUEST has only a descriptor. */
struct desk_record {
	uint64_t count, stride, offset;
};

static int tell_kernel(int device, uint64_t unique, int code)
{
	struct fuse_out_header header = { sizeof(header), code, unique };

	return checked((int)write(device, &header, sizeof(header)));
}

/*
 * Doing a write again that has been answered could undo a later one, so the kernel is asked. This
 * is the answer "later" to an interrupt: it fails with ENOENT unless the request is waiting, and
 * makes the kernel repeat an interrupt that the last worker took with it.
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

static void enlist(struct unanswered_list *list, uint64_t unique, int fd)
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

/* Each becomes a record first, in case this worker does not get to answer it either. */
static void search_desk(int device, const struct link_message *desk, struct unanswered_list *list)
{
	const struct desk_record *record = (const void *)desk->bytes;
	AUTO_FREE struct fuse_in_header *request = must_alloc(record->stride);

	for (uint64_t place = 0; place < record->count; place++) {
		off_t offset = (off_t)(place * record->stride + record->offset);
		int fd;

		if (pread(desk->fd, request, sizeof(*request), offset) != sizeof(*request) ||
		    request->len > record->stride || is_listed(list, request->unique) ||
		    !is_waiting(device, request->unique))
			continue;
		fd = pread(desk->fd, request, request->len, offset) > 0 ? copy_to_file(request)
									: -1;
		if (fd < 0) {
			tell_kernel(device, request->unique, -EIO);
			continue;
		}
		vault_put(RECORD_REQUEST, request->unique, NULL, 0, fd);
		enlist(list, request->unique, fd);
	}
}

bool desk_recover(int device, struct unanswered_list *list)
{
	const struct link_message *desk = vault_get(RECORD_DESK);
	struct link_message *kept;
	bool resent;

	/* See desk_create(). */
	if (desk)
		TEMP_FAILURE_RETRY(flock(desk->fd, LOCK_SH));
	resent = tell_kernel(device, 0, NOTIFY_RESEND) >= 0;
	STAILQ_INIT(list);
	for (size_t cursor = 0; (kept = vault_next(RECORD_REQUEST, &cursor));) {
		if (!resent && is_waiting(device, kept->header.key))
			enlist(list, kept->header.key, take_fd(&kept->fd));
		else
			desk_forget(kept->header.key);
	}
	if (desk && !resent)
		search_desk(device, desk, list);
	return resent;
}

/*
 * The kernel waits for a process's Linux AIO when it frees its memory. That is normally before the
 * process can be reaped, but not if something, such as ps, is looking into it just then. So the
 * mapping alone holds an open of the file with a lock, which goes only after that wait.
 */
char *desk_create(size_t count)
{
	const struct desk_record record = { count, PLACE_BYTES, REQUEST_OFFSET };
	AUTO_CLOSE int fd = memfd_create("vmcachefs-requests", MFD_CLOEXEC);
	AUTO_CLOSE int mapped = fd < 0 ? -1 : reopen(fd, O_RDWR);
	char *places;

	if (mapped < 0 || ftruncate(fd, (off_t)(count * PLACE_BYTES)) < 0 ||
	    flock(mapped, LOCK_EX) < 0)
		return NULL;
	places = mmap(NULL, count * PLACE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_NORESERVE,
		      mapped, 0);
	if (places == MAP_FAILED)
		return NULL;
	madvise(places, count * PLACE_BYTES, MADV_NOHUGEPAGE);
	madvise(places, count * PLACE_BYTES, MADV_DONTDUMP);
	vault_put(RECORD_DESK, 0, &record, sizeof(record), fd);
	return places;
}

void desk_destroy(char *places, size_t count)
{
	munmap(places, count * PLACE_BYTES);
}

void desk_keep(const struct fuse_in_header *request)
{
	AUTO_CLOSE int fd = copy_to_file(request);

	if (fd >= 0)
		vault_put(RECORD_REQUEST, request->unique, NULL, 0, fd);
}

void desk_forget(uint64_t unique)
{
	vault_delete(RECORD_REQUEST, unique);
}
