/* The disk tier's directory and its two files: their lock, privacy, space and I/O. */
#include <fcntl.h>
#include <limits.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/statvfs.h>

#include "common/stats/counters.h"
#include "tier/internal.h"

/* umount returns a moment before the old daemon has let go of the directory. */
#define LOCK_TIMEOUT (2 * SECOND)

/* After a write has failed, nothing is admitted for this long. */
#define WRITE_PAUSE (30 * SECOND)

/*
 * The tier leaves a twentieth of its filesystem free, up to this much. If its own disk has failed
 * to mount, that filesystem is the host's root.
 */
#define MAX_RESERVE GIB

static const char *const names[TIER_FILES] = { "blocks", "contents" };
static const uint64_t bytes_per_segment[TIER_FILES] = { SEGMENT_BYTES, TOC_BYTES };

static struct tier *begin_io(struct tier *tier)
{
	tier->io_began = monotonic_now();
	return tier;
}

static void end_io(struct tier **tier)
{
	(*tier)->io_began = 0;
}

/* Until the enclosing scope ends, tier_is_stalled() can see how long the disk takes. */
#define WHILE_TIMED(tier) CLEANUP(end_io) struct tier *timed = begin_io(tier)

static bool give_up(struct tier *tier, const char *name, const char *cause)
{
	AUTO_FREE char *text = must_format("%s%s%s", name, *name ? ": " : "", cause);

	tier_complain(tier, TROUBLE_UNUSABLE, text);
	return false;
}

/* The lock is on the directory, so that deleting a file cannot let a second mount in. */
static bool lock_directory(struct tier *tier)
{
	nanoseconds deadline = monotonic_now() + LOCK_TIMEOUT;

	while (flock(tier->directory, LOCK_EX | LOCK_NB) < 0) {
		if (errno != EWOULDBLOCK)
			return give_up(tier, "", strerror(errno));
		if (monotonic_now() > deadline) {
			pthread_mutex_lock(&tier->lock);
			tier->is_taken = true;
			pthread_mutex_unlock(&tier->lock);
			return give_up(tier, "", "another mount has it");
		}
		sleep_for(10 * MILLISECOND);
	}
	return true;
}

/* A file keeps its descriptor's number when it is replaced, since readers may be using that. */
static bool open_file(struct tier *tier, enum tier_file file)
{
	AUTO_CLOSE int fd = openat(tier->directory, names[file],
				   O_RDWR | O_CREAT | O_NOFOLLOW | O_DIRECT | O_CLOEXEC, 0600);
	struct stat status;

	if (fd < 0 || fstat(fd, &status) < 0)
		return give_up(tier, names[file],
			       errno == EINVAL ? "its filesystem has no direct I/O"
					       : strerror(errno));
	/* Whoever owns the file, or has another link to it, could read the guests' data. */
	if (!S_ISREG(status.st_mode) || status.st_uid != geteuid() || status.st_nlink != 1)
		return give_up(tier, names[file], "it is not a file of this user alone");
	if (status.st_mode & 077 && fchmod(fd, 0600) < 0)
		return give_up(tier, names[file], strerror(errno));
	/*
	 * ext4 reads a missing part of the extent tree even for RWF_NOWAIT, which would block a
	 * runner on this disk. So have it keep the whole tree in memory.
	 */
	ioctl(fd, FS_IOC_FIEMAP, &(struct fiemap){ .fm_length = 1, .fm_flags = FIEMAP_FLAG_CACHE });
	if (tier->fds[file] < 0)
		tier->fds[file] = take_fd(&fd);
	else if (dup3(fd, tier->fds[file], O_CLOEXEC) < 0)
		return give_up(tier, names[file], strerror(errno));
	return true;
}

bool files_open(struct tier *tier)
{
	WHILE_TIMED(tier);
	int error = make_directories(tier->path, 0700);
	char canonical[PATH_MAX];

	/* A worker with files open in its own mount would wait for itself when it ends. */
	if (!error && realpath(tier->path, canonical) && path_below(canonical, tier->mount_point))
		return give_up(tier, "", "it is inside the mount");
	if (!error)
		error = tier->directory =
			checked(open(tier->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC));
	if (error < 0)
		return give_up(tier, "", strerror(-error));
	return lock_directory(tier) && open_file(tier, FILE_BLOCKS) && open_file(tier, FILE_TOCS);
}

void files_close(struct tier *tier)
{
	for (int file = 0; file < TIER_FILES; file++)
		close_pointee(&tier->fds[file]);
	close_pointee(&tier->directory);
}

static bool is_deleted(int fd)
{
	struct stat status;

	return !fstat(fd, &status) && !status.st_nlink;
}

bool files_replace_deleted(struct tier *tier)
{
	WHILE_TIMED(tier);

	if (!is_deleted(tier->fds[FILE_BLOCKS]) && !is_deleted(tier->fds[FILE_TOCS]))
		return false;
	if (open_file(tier, FILE_BLOCKS) && open_file(tier, FILE_TOCS))
		tier_complain(tier, TROUBLE_DAMAGED, "a file of it was deleted");
	else
		tier_set_state(tier, TIER_UNUSABLE);
	return true;
}

bool files_read(struct tier *tier, enum tier_file file, void *bytes, size_t length, uint64_t offset)
{
	WHILE_TIMED(tier);
	ssize_t got = pread(tier->fds[file], bytes, length, (off_t)offset);

	if (got < 0) {
		tier_complain(tier, TROUBLE_FAILING, strerror(errno));
		return false;
	}
	memset((uint8_t *)bytes + got, 0, length - got);
	return true;
}

static bool is_lack_of_space(int error)
{
	return error == ENOSPC || error == EDQUOT || error == EFBIG;
}

static bool note_failed_write(struct tier *tier, int error)
{
	tier->writes_resume_at = monotonic_now() + WRITE_PAUSE;
	tier_complain(tier, is_lack_of_space(error) ? TROUBLE_FULL : TROUBLE_FAILING,
		      strerror(error));
	return false;
}

bool files_write(struct tier *tier, enum tier_file file, const void *bytes, size_t length,
		 uint64_t offset)
{
	WHILE_TIMED(tier);
	ssize_t written = pwrite(tier->fds[file], bytes, length, (off_t)offset);

	tier->unsynced = true;
	if (written != (ssize_t)length)
		return note_failed_write(tier, written < 0 ? errno : ENOSPC);
	counter_add(COUNTER_DISK_WRITTEN_BYTES, length);
	return true;
}

uint64_t files_length(struct tier *tier, enum tier_file file)
{
	WHILE_TIMED(tier);
	struct stat status;

	return fstat(tier->fds[file], &status) ? 0 : status.st_size;
}

void files_truncate(struct tier *tier, uint32_t segments)
{
	for (int file = 0; file < TIER_FILES; file++) {
		uint64_t length = segments * bytes_per_segment[file];

		if (files_length(tier, file) <= length)
			continue;
		WHILE_TIMED(tier);

		tier->unsynced = true;
		if (ftruncate(tier->fds[file], (off_t)length) < 0)
			note_failed_write(tier, errno);
	}
}

void files_sync(struct tier *tier)
{
	for (int file = 0; file < TIER_FILES && tier->unsynced; file++) {
		WHILE_TIMED(tier);

		if (fdatasync(tier->fds[file]) < 0)
			note_failed_write(tier, errno);
	}
	tier->unsynced = false;
}

bool files_may_grow(struct tier *tier)
{
	WHILE_TIMED(tier);
	struct statvfs space;

	return fstatvfs(tier->directory, &space) < 0 || !space.f_blocks ||
	       space.f_bavail * space.f_frsize >=
		       MIN(space.f_blocks * space.f_frsize / 20, MAX_RESERVE) + SEGMENT_BYTES;
}

/*
 * Allocating a whole segment keeps the file in few extents, and spares each write the exclusive
 * lock that extending a file takes, which would hold up the reads.
 */
bool files_allocate(struct tier *tier, uint32_t segment)
{
	int error = 0;

	if (files_length(tier, FILE_BLOCKS) < (segment + 1) * SEGMENT_BYTES &&
	    !files_may_grow(tier))
		error = ENOSPC;
	for (int file = 0; file < TIER_FILES && !error; file++) {
		WHILE_TIMED(tier);

		if (fallocate(tier->fds[file], 0, (off_t)(segment * bytes_per_segment[file]),
			      (off_t)bytes_per_segment[file]) < 0 &&
		    errno != EOPNOTSUPP)
			error = errno;
	}
	if (!is_lack_of_space(error))
		return !error || note_failed_write(tier, error);
	tier->usable_segments = segment;
	tier_complain(tier, TROUBLE_FULL, "its filesystem is nearly full");
	return false;
}
