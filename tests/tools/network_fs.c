/*
 * Stands in for a network filesystem. Serves the regular files of DIRECTORY at MOUNTPOINT until it
 * is unmounted, and charges a round trip of MICROSECONDS for a request, however many are waiting.
 *
 *   network_fs MICROSECONDS DIRECTORY MOUNTPOINT [FLUSH_MICROSECONDS]
 *
 * Reads, writes, flushes and changes of metadata are charged, and so is each stat that the kernel's
 * attribute cache does not answer. Lookups, listings and opens are free. So are locks, which the
 * kernel keeps by itself. A flush only takes its time: nothing is made durable.
 *
 * MOUNTPOINT/.counts is free and unlisted. It has one line, with the totals since the start:
 *
 *   READS WRITES STATS FLUSHES OTHERS BYTES_READ
 *
 * MOUNTPOINT/.stall is free and unlisted too. It stalls one file, and takes these lines:
 *
 *   hold NAME   that file's reads, writes and flushes are held from now on
 *   pass        new requests are served again, and overtake those that are held
 *   release     the same, and the held ones are served; only now do their writes reach the file
 *
 * Reading it gives the numbers that are held: READS WRITES FLUSHES
 *
 * The server shares the processors with what it measures, so it has one thread and never spins.
 */
#include <dirent.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/queue.h>

#include "tests/tools/fuse_server.h"

#define CACHE_SECONDS 60
#define SECTOR_BYTES 512
/* Any other node's number is the descriptor of its file, plus FIRST_FILE_NODE. */
#define COUNTS_NODE (FUSE_ROOT_ID + 1)
#define STALL_NODE (COUNTS_NODE + 1)
#define FIRST_FILE_NODE (STALL_NODE + 1)
#define MAX_FILES 1024

enum call {
	CALL_READ,
	CALL_WRITE,
	CALL_STAT,
	CALL_FLUSH,
	CALL_OTHER,
	CALL_KINDS
};

/* A request that waits for its round trip to end. Changes have been made, unless it is held. */
struct pending {
	fuse_req_t request;
	void (*reply)(const struct pending *pending);
	fuse_ino_t node;
	off_t offset;
	/* A negative errno, or else the length or the offset that the reply needs. */
	int64_t result;
	/* What a held write will store. */
	char *bytes;
	nanoseconds due;
	TAILQ_ENTRY(pending) link;
};

/* The queue is sorted by the time at which the replies are due. */
static TAILQ_HEAD(pending_queue, pending) queue = TAILQ_HEAD_INITIALIZER(queue);
static struct pending_queue held = TAILQ_HEAD_INITIALIZER(held);
static uint64_t held_calls[CALL_KINDS];
/* The inode of the file whose requests are to be held, or 0. */
static ino_t stalled_inode;
/* The files that the kernel knows, by descriptor. A free slot has no lookups. */
static struct file {
	ino_t inode;
	uint64_t lookups;
} files[MAX_FILES];
static uint64_t calls[CALL_KINDS], bytes_read;
static nanoseconds round_trip_time, flush_time;
static int directory;

static int descriptor_of(fuse_ino_t node)
{
	return node == FUSE_ROOT_ID ? directory : (int)(node - FIRST_FILE_NODE);
}

static int64_t or_errno(int64_t result)
{
	return result < 0 ? -errno : result;
}

static bool is_held(enum call call, fuse_ino_t node)
{
	return stalled_inode && node >= FIRST_FILE_NODE &&
	       (call == CALL_READ || call == CALL_WRITE || call == CALL_FLUSH) &&
	       files[descriptor_of(node)].inode == stalled_inode;
}

static void charge(enum call call, struct pending details)
{
	struct pending *pending = must_alloc(sizeof(*pending));
	struct pending *earlier = TAILQ_LAST(&queue, pending_queue);

	calls[call]++;
	*pending = details;
	if (is_held(call, pending->node)) {
		held_calls[call]++;
		TAILQ_INSERT_TAIL(&held, pending, link);
		return;
	}
	pending->due = monotonic_now() + (call == CALL_FLUSH ? flush_time : round_trip_time);
	while (earlier && earlier->due > pending->due)
		earlier = TAILQ_PREV(earlier, pending_queue, link);
	if (earlier)
		TAILQ_INSERT_AFTER(&queue, earlier, pending, link);
	else
		TAILQ_INSERT_HEAD(&queue, pending, link);
}

/* Frees the request. */
static void send_reply(struct pending *pending)
{
	if (pending->result < 0 || !pending->reply)
		fuse_reply_err(pending->request, (int)-pending->result);
	else
		pending->reply(pending);
	free(pending->bytes);
	free(pending);
}

/* Returns the time until the next reply is due, or 0 if none is waiting. */
static nanoseconds send_due_replies(void)
{
	for (struct pending *pending = TAILQ_FIRST(&queue), *next; pending; pending = next) {
		nanoseconds left = pending->due - monotonic_now();

		if (left > 0)
			return left;
		next = TAILQ_NEXT(pending, link);
		TAILQ_REMOVE(&queue, pending, link);
		send_reply(pending);
	}
	return 0;
}

static void release_held(void)
{
	for (struct pending *pending = TAILQ_FIRST(&held), *next; pending; pending = next) {
		next = TAILQ_NEXT(pending, link);
		if (pending->bytes)
			pending->result =
				or_errno(pwrite(descriptor_of(pending->node), pending->bytes,
						pending->result, pending->offset));
		send_reply(pending);
	}
	TAILQ_INIT(&held);
	memset(held_calls, 0, sizeof(held_calls));
}

/* Carries out a line that was written to .stall. */
static int control_stall(const char *bytes, size_t length)
{
	AUTO_FREE char *line = must_format("%.*s", (int)length, bytes);
	struct stat status = { 0 };

	line[strcspn(line, "\n")] = '\0';
	if (!strncmp(line, "hold ", strlen("hold "))) {
		if (fstatat(directory, line + strlen("hold "), &status, 0))
			return -errno;
	} else if (!strcmp(line, "release")) {
		release_held();
	} else if (strcmp(line, "pass") != 0) {
		return -EINVAL;
	}
	stalled_inode = status.st_ino;
	return 0;
}

/* For a request whose reply is only 0 or an errno. */
static void charge_status(enum call call, fuse_req_t request, int error)
{
	charge(call, (struct pending){ .request = request, .result = error });
}

static void reply_data(const struct pending *pending)
{
	static char buffer[MAX_REQUEST_BYTES];
	ssize_t length = pread(descriptor_of(pending->node), buffer,
			       MIN((size_t)pending->result, sizeof(buffer)), pending->offset);

	if (length < 0) {
		fuse_reply_err(pending->request, errno);
		return;
	}
	bytes_read += length;
	fuse_reply_buf(pending->request, buffer, length);
}

static void reply_written(const struct pending *pending)
{
	fuse_reply_write(pending->request, pending->result);
}

static void reply_offset(const struct pending *pending)
{
	fuse_reply_lseek(pending->request, pending->result);
}

static void reply_attributes(const struct pending *pending)
{
	struct stat status;

	if (fstat(descriptor_of(pending->node), &status))
		fuse_reply_err(pending->request, errno);
	else
		fuse_reply_attr(pending->request, &status, CACHE_SECONDS);
}

/* Takes over a descriptor. A file that is known already keeps its node, and so its locks. */
static void reply_entry(fuse_req_t request, int fd)
{
	struct fuse_entry_param entry = { .attr_timeout = CACHE_SECONDS,
					  .entry_timeout = CACHE_SECONDS };

	if (fd >= MAX_FILES || fstat(fd, &entry.attr)) {
		fuse_reply_err(request, fd >= MAX_FILES ? ENFILE : errno);
		close(fd);
		return;
	}
	for (int known = 0; known < MAX_FILES; known++) {
		if (files[known].lookups && files[known].inode == entry.attr.st_ino) {
			close(fd);
			fd = known;
			break;
		}
	}
	files[fd].inode = entry.attr.st_ino;
	files[fd].lookups++;
	entry.ino = FIRST_FILE_NODE + fd;
	fuse_reply_entry(request, &entry);
}

static void reply_created(const struct pending *pending)
{
	reply_entry(pending->request, (int)pending->result);
}

static const struct stat special_status = { .st_mode = S_IFREG | 0644, .st_nlink = 1 };

/* The first read gets the whole line, so that its numbers are from one moment. */
static void reply_counts(fuse_req_t request, size_t length, off_t offset)
{
	char line[(CALL_KINDS + 1) * sizeof("18446744073709551615 ")];
	size_t used = 0;

	for (int call = 0; call < CALL_KINDS; call++)
		used += sprintf(line + used, "%" PRIu64 " ", calls[call]);
	used += sprintf(line + used, "%" PRIu64 "\n", bytes_read);
	fuse_reply_buf(request, line, offset ? 0 : MIN(used, length));
}

static void reply_held_counts(fuse_req_t request, size_t length, off_t offset)
{
	AUTO_FREE char *line =
		must_format("%" PRIu64 " %" PRIu64 " %" PRIu64 "\n", held_calls[CALL_READ],
			    held_calls[CALL_WRITE], held_calls[CALL_FLUSH]);

	fuse_reply_buf(request, line, offset ? 0 : MIN(strlen(line), length));
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	int fd;

	(void)parent;
	if (!strcmp(name, ".counts") || !strcmp(name, ".stall")) {
		struct fuse_entry_param entry = {
			.ino = strcmp(name, ".stall") ? COUNTS_NODE : STALL_NODE,
			.attr = special_status,
		};

		fuse_reply_entry(request, &entry);
		return;
	}
	fd = openat(directory, name, O_RDWR | O_NOFOLLOW);
	if (fd < 0)
		fuse_reply_err(request, errno);
	else
		reply_entry(request, fd);
}

static void on_forget(fuse_req_t request, fuse_ino_t node, uint64_t lookups)
{
	if (node >= FIRST_FILE_NODE) {
		int fd = descriptor_of(node);

		files[fd].lookups -= lookups;
		if (!files[fd].lookups)
			close(fd);
	}
	fuse_reply_none(request);
}

/* One entry for each request keeps this short, and the directory has few. */
static void on_readdir(fuse_req_t request, fuse_ino_t node, size_t size, off_t offset,
		       struct fuse_file_info *info)
{
	DIR *listing = opendir(fd_path(directory).text);
	const struct dirent *entry = NULL;
	char buffer[FUSE_NAME_OFFSET + NAME_MAX + 1];
	size_t length = 0;

	(void)node, (void)info;
	if (!listing) {
		fuse_reply_err(request, errno);
		return;
	}
	for (off_t position = 0; position <= offset; position++)
		entry = readdir(listing);
	if (entry) {
		struct stat status = { .st_ino = entry->d_ino, .st_mode = DTTOIF(entry->d_type) };

		length = fuse_add_direntry(request, buffer, sizeof(buffer), entry->d_name, &status,
					   offset + 1);
	}
	fuse_reply_buf(request, buffer, length <= size ? length : 0);
	closedir(listing);
}

static void on_getattr(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	(void)info;
	if (node == COUNTS_NODE || node == STALL_NODE)
		fuse_reply_attr(request, &special_status, 0);
	else
		charge(CALL_STAT, (struct pending){ request, reply_attributes, .node = node });
}

static struct timespec time_to_set(struct timespec time, bool is_set, bool is_now)
{
	if (is_now || !is_set)
		time.tv_nsec = is_now ? UTIME_NOW : UTIME_OMIT;
	return time;
}

static int set_attributes(int fd, const struct stat *wanted, int which)
{
	struct timespec times[] = {
		time_to_set(wanted->st_atim, which & FUSE_SET_ATTR_ATIME,
			    which & FUSE_SET_ATTR_ATIME_NOW),
		time_to_set(wanted->st_mtim, which & FUSE_SET_ATTR_MTIME,
			    which & FUSE_SET_ATTR_MTIME_NOW),
	};

	if (which & (FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID))
		return -EPERM;
	if (which & FUSE_SET_ATTR_MODE && fchmod(fd, wanted->st_mode))
		return -errno;
	if (which & FUSE_SET_ATTR_SIZE && ftruncate(fd, wanted->st_size))
		return -errno;
	return checked(futimens(fd, times));
}

static void on_setattr(fuse_req_t request, fuse_ino_t node, struct stat *wanted, int which,
		       struct fuse_file_info *info)
{
	int error = set_attributes(descriptor_of(node), wanted, which);

	(void)info;
	charge(CALL_OTHER, (struct pending){ request, reply_attributes, node, .result = error });
}

/* With no create operation, the kernel sends this and then an open. */
static void on_mknod(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
		     dev_t device)
{
	int fd = S_ISREG(mode) ? checked(openat(directory, name, O_RDWR | O_CREAT | O_EXCL, mode))
			       : -EPERM;

	(void)parent, (void)device;
	charge(CALL_OTHER, (struct pending){ request, reply_created, .result = fd });
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	(void)parent;
	charge_status(CALL_OTHER, request, checked(unlinkat(directory, name, 0)));
}

/*
 * If direct I/O of one byte worked, QEMU would assume sectors of 4 KiB and read before each smaller
 * write. It does not do that on NFS, and the extra round trips would count against cache=none.
 */
static bool is_misaligned(const struct fuse_file_info *info, size_t length, off_t offset)
{
	return info->flags & O_DIRECT && (length | offset) % SECTOR_BYTES;
}

static void on_read(fuse_req_t request, fuse_ino_t node, size_t length, off_t offset,
		    struct fuse_file_info *info)
{
	if (node == COUNTS_NODE)
		reply_counts(request, length, offset);
	else if (node == STALL_NODE)
		reply_held_counts(request, length, offset);
	else if (is_misaligned(info, length, offset))
		fuse_reply_err(request, EINVAL);
	else
		charge(CALL_READ,
		       (struct pending){ request, reply_data, node, offset, .result = length });
}

static void on_write(fuse_req_t request, fuse_ino_t node, const char *bytes, size_t length,
		     off_t offset, struct fuse_file_info *info)
{
	struct pending write = { request, reply_written, node, offset, .result = (int64_t)length };

	if (node == STALL_NODE) {
		int error = control_stall(bytes, length);

		if (error)
			fuse_reply_err(request, -error);
		else
			reply_written(&write);
		return;
	}
	if (node == COUNTS_NODE || is_misaligned(info, length, offset)) {
		fuse_reply_err(request, EINVAL);
		return;
	}
	if (is_held(CALL_WRITE, node))
		write.bytes = memcpy(must_alloc(length), bytes, length);
	else
		write.result = or_errno(pwrite(descriptor_of(node), bytes, length, offset));
	charge(CALL_WRITE, write);
}

static void on_fsync(fuse_req_t request, fuse_ino_t node, int data_only,
		     struct fuse_file_info *info)
{
	(void)data_only, (void)info;
	charge(CALL_FLUSH, (struct pending){ request, .node = node });
}

static void on_fallocate(fuse_req_t request, fuse_ino_t node, int mode, off_t offset, off_t length,
			 struct fuse_file_info *info)
{
	int error = checked(fallocate(descriptor_of(node), mode, offset, length));

	(void)info;
	charge_status(CALL_OTHER, request, error);
}

static void on_lseek(fuse_req_t request, fuse_ino_t node, off_t offset, int whence,
		     struct fuse_file_info *info)
{
	int64_t found = or_errno(lseek(descriptor_of(node), offset, whence));

	(void)info;
	charge(CALL_OTHER, (struct pending){ request, reply_offset, .result = found });
}

static void serve(struct fuse_session *session)
{
	struct pollfd device = { .fd = make_nonblocking(session), .events = POLLIN };
	bool readable = false;

	/* The default slack would add up to 50 microseconds to each round trip. */
	prctl(PR_SET_TIMERSLACK, MICROSECOND);
	while (!fuse_session_exited(session)) {
		nanoseconds left = send_due_replies();
		struct timespec timeout = { left / SECOND, left % SECOND };

		if (readable)
			readable = dispatch_request(session);
		else
			readable = ppoll(&device, 1, left ? &timeout : NULL, NULL) > 0;
	}
}

static nanoseconds parse_delay(const char *text)
{
	char *end;
	long microseconds = strtol(text, &end, 10);

	if (end == text || *end || microseconds < 0 || microseconds > INT_MAX)
		errx(2, "%s: not a number of microseconds", text);
	return microseconds * MICROSECOND;
}

int main(int argc, char **argv)
{
	struct fuse_lowlevel_ops operations = {
		.lookup = on_lookup,
		.forget = on_forget,
		.readdir = on_readdir,
		.getattr = on_getattr,
		.setattr = on_setattr,
		.mknod = on_mknod,
		.unlink = on_unlink,
		.read = on_read,
		.write = on_write,
		.fsync = on_fsync,
		.fallocate = on_fallocate,
		.lseek = on_lseek,
	};

	if (argc != 4 && argc != 5)
		errx(2, "usage: network_fs MICROSECONDS DIRECTORY MOUNTPOINT [FLUSH_MICROSECONDS]");
	round_trip_time = parse_delay(argv[1]);
	flush_time = argc == 5 ? parse_delay(argv[4]) : round_trip_time;
	directory = open(argv[2], O_RDONLY | O_DIRECTORY);
	if (directory < 0)
		err(1, "%s", argv[2]);
	serve(mount_server(argv[3], operations));
	return 0;
}
