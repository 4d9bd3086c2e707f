/* Mounts and unmounts with libfuse. The supervisor reads only one request, FUSE_INIT. */
#include "supervisor/mount.h"

#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>
#include <poll.h>
#include <spawn.h>
#include <sys/mount.h>
#include <sys/wait.h>

/* The latest error that libfuse logged, which is reported as the cause if mounting fails. */
static struct error_text cause = { "see the message above" };

static void PRINTF_LIKE(2, 0)
	on_message(enum fuse_log_level level, const char *format, va_list list)
{
	if (level > FUSE_LOG_ERR)
		return;
	vsnprintf(cause.text, sizeof(cause.text), format, list);
	cause.text[strcspn(cause.text, "\n")] = '\0';
}

/*
 * Reads the FUSE_INIT request and stores it with the device. The kernel sends it only once, but
 * each worker's libfuse must process it before any other request. The first worker answers it.
 */
static int keep_init_request(int device, struct records *records)
{
	char request[2 * FUSE_MIN_READ_BUFFER];
	ssize_t length = read(device, request, sizeof(request));
	int copy = length < 0 ? -1 : fcntl(device, F_DUPFD_CLOEXEC, 0);

	if (copy < 0)
		return -errno;
	records_put(records, RECORD_DEVICE, request, length, copy);
	return 0;
}

int kernel_mount_open(struct kernel_mount *mount, const struct arguments *arguments,
		      struct records *records, struct error_text *error_text)
{
	static const struct fuse_lowlevel_ops none;
	char *words[] = { "vmcachefs", "-o", arguments->fuse_options, NULL };
	CLEANUP(fuse_opt_free_args) struct fuse_args options = FUSE_ARGS_INIT(3, words);
	int error;

	fuse_set_log_func(on_message);
	mount->session = fuse_session_new(&options, &none, sizeof(none), NULL);
	if (!mount->session || fuse_session_mount(mount->session, arguments->mount_point))
		return error_text_set(error_text, -EIO, "cannot mount on %s: %s",
				      arguments->mount_point, cause.text);
	error = keep_init_request(fuse_session_fd(mount->session), records);
	if (error)
		return error_text_set(error_text, error, "reading /dev/fuse: %s", strerror(-error));
	mount->list = mounts_list();
	mount->entry = mounts_find(mount->list, arguments->mount_point);
	return mount->entry
		       ? 0
		       : error_text_set(
				 error_text, -ENOENT,
				 "the mount is not in /proc/self/mountinfo; is /proc mounted?");
}

void kernel_mount_close(struct kernel_mount *mount)
{
	if (mount->session) {
		fuse_session_unmount(mount->session);
		fuse_session_destroy(mount->session);
	}
	mounts_free(&mount->list);
}

bool kernel_mount_is_gone(const struct kernel_mount *mount)
{
	struct pollfd device = { .fd = fuse_session_fd(mount->session) };

	return poll(&device, 1, 0) > 0 && device.revents & POLLERR;
}

void detach_mount(const char *mount_point, dev_t device)
{
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	CLEANUP(mounts_free) struct mount_entry *all = mounts_list_all();
	const struct mount_entry *mount = mounts_find(mounts, mount_point);
	char *command[] = { "fusermount3", "-u", "-z", "--", (char *)mount_point, NULL };
	pid_t child;

	/* Unmounting by the path would take that other mount away. */
	if (mount && mounts_find_cover(all, mount->id, mount_point)) {
		log_error("cannot unmount %s, which a later mount hides; unmount that one first",
			  mount_point);
		return;
	}
	log_info("unmounting; open files are served until they are closed");
	if (mount && mount->device == device && umount2(mount_point, MNT_DETACH) < 0 &&
	    !posix_spawnp(&child, command[0], NULL, NULL, command, environ))
		waitpid(child, NULL, 0);
}
