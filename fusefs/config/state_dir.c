/* The state directory's default location, the checks on it, and its lock file. */
#include "config/state_dir.h"

#include <fcntl.h>
#include <inttypes.h>
#include <linux/magic.h>
#include <pwd.h>
#include <string.h>
#include <sys/file.h>
#include <sys/vfs.h>
#include <xxhash.h>

/*
 * How long to wait for the lock. umount returns a moment before the old daemon learns of it, so
 * even a holder that seems to be mounted gets NOTICE_TIME. One that is shutting down gets
 * LEAVING_TIME, for its last commit.
 */
#define NOTICE_TIME SECOND
#define LEAVING_TIME (120 * SECOND)

static char *default_directory(const char *image_dir)
{
	const char *base = getenv("XDG_STATE_HOME"), *home = getenv("HOME");
	AUTO_FREE char *name = must_format("%.64s-%016" PRIx64, strrchr(image_dir, '/') + 1,
					   (uint64_t)XXH3_64bits(image_dir, strlen(image_dir)));
	const struct passwd *user;

	if (!geteuid())
		return must_format("/var/lib/vmcachefs/%s", name);
	if (base && *base == '/')
		return must_format("%s/vmcachefs/%s", base, name);
	if (!home && (user = getpwuid(geteuid())))
		home = user->pw_dir;
	return must_format("%s/.local/state/vmcachefs/%s", home ?: "", name);
}

static bool is_remote(const char *path)
{
	static const unsigned int remote[] = { NFS_SUPER_MAGIC, CEPH_SUPER_MAGIC, CIFS_SUPER_MAGIC,
					       SMB2_SUPER_MAGIC };
	struct statfs filesystem;

	if (statfs(path, &filesystem) < 0)
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(remote); i++)
		if ((unsigned int)filesystem.f_type == remote[i])
			return true;
	return false;
}

/* The lock file contains its holder's mount point, and is empty while the holder shuts down. */
static int take_lock(int lock, const struct arguments *arguments, struct error_text *error_text)
{
	nanoseconds started = monotonic_now();

	while (flock(lock, LOCK_EX | LOCK_NB) < 0) {
		char holder[PATH_MAX] = "";

		if (errno != EWOULDBLOCK)
			return error_text_set(error_text, -errno, "state_dir=%s: %s",
					      arguments->config.state_dir, strerror(errno));
		if (monotonic_now() - started >
		    (pread(lock, holder, sizeof(holder) - 1, 0) ? NOTICE_TIME : LEAVING_TIME))
			return error_text_set(
				error_text, -EBUSY,
				"state_dir=%s: in use by another mount%s%s; give each its own",
				arguments->config.state_dir, *holder ? " on " : "", holder);
		sleep_for(10 * MILLISECOND);
	}
	/* Set the size first: that alone means "in use", and it works even on a full disk. */
	if (ftruncate(lock, (off_t)strlen(arguments->mount_point)) < 0 ||
	    pwrite(lock, arguments->mount_point, strlen(arguments->mount_point), 0) < 0)
		log_debug("cannot note the mount point in the state directory: %s",
			  strerror(errno));
	return 0;
}

int state_dir_acquire(struct arguments *arguments, struct error_text *error_text)
{
	char *directory = arguments->config.state_dir;
	AUTO_FREE char *given =
		*directory ? must_format("%s", directory) : default_directory(arguments->image_dir);
	AUTO_FREE char *lock_path = must_format("%s/lock", given);
	int error = make_directories(given, 0700);
	AUTO_CLOSE int lock = -1;

	if (!error && (!realpath(given, directory) ||
		       (lock = open(lock_path, O_RDWR | O_CREAT | O_CLOEXEC, 0600)) < 0))
		error = -errno;
	if (error)
		return error_text_set(error_text, error, "state_dir=%s: %s", given,
				      strerror(-error));
	if (path_below(directory, arguments->mount_point))
		return error_text_set(error_text, -EINVAL,
				      "state_dir=%s: the mount would hide it; choose another",
				      given);
	if (is_remote(directory))
		return error_text_set(
			error_text, -EINVAL,
			"state_dir=%s: the index is not safe on a network filesystem; "
			"choose a local directory",
			given);
	return take_lock(lock, arguments, error_text) ?: take_fd(&lock);
}

void state_dir_leaving(int lock)
{
	if (ftruncate(lock, 0) < 0)
		log_debug("cannot empty the state directory's lock file: %s", strerror(errno));
}
