/* Binds the control socket in a private directory, and removes it again. */
#include "control/socket.h"

#include <fcntl.h>
#include <string.h>
#include <sys/file.h>

#include "common/sys/message.h"

/*
 * The directory may be in /tmp, so it is refused unless we own it and nobody else can write to it.
 */
static int open_private_directory(const char *path)
{
	AUTO_CLOSE int fd = -1;
	struct stat status;

	if ((mkdir(path, 0700) < 0 && errno != EEXIST) ||
	    (fd = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)) < 0 ||
	    fstat(fd, &status) < 0)
		return -errno;
	return status.st_uid != geteuid() || status.st_mode & (S_IWGRP | S_IWOTH) ? -EPERM
										  : take_fd(&fd);
}

/*
 * The name comes from the mount's device number, which the next mount may get while this daemon is
 * still leaving. So the directory is locked, and a daemon removes only the socket that it made.
 */
static int listen_at(struct control_socket *control)
{
	AUTO_CLOSE int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
	struct sockaddr_un address;
	struct stat status = { 0 };
	int error = listener < 0 ? -errno : unix_address(control->path, &address);

	if (error)
		return error;
	flock(control->directory, LOCK_EX);
	unlink(control->path);
	if (fchmod(listener, 0600) < 0 ||
	    bind(listener, (struct sockaddr *)&address, sizeof(address)) < 0 ||
	    listen(listener, SOMAXCONN) < 0 || stat(control->path, &status) < 0)
		error = -errno;
	control->inode = status.st_ino;
	flock(control->directory, LOCK_UN);
	return error ?: take_fd(&listener);
}

int control_socket_open(struct control_socket *control, const struct mount_entry *mount,
			struct error_text *error_text)
{
	AUTO_FREE char *directory = control_directory(mount->owner);
	int result;

	control->path = control_socket_path(mount);
	control->directory = open_private_directory(directory);
	result = control->directory < 0 ? control->directory : listen_at(control);
	return result < 0 ? error_text_set(error_text, result, "control socket %s: %s",
					   control->path, strerror(-result))
			  : result;
}

void control_socket_remove(struct control_socket *control)
{
	struct stat status;

	if (control->inode) {
		flock(control->directory, LOCK_EX);
		if (!stat(control->path, &status) && status.st_ino == control->inode)
			unlink(control->path);
	}
	if (control->path)
		close_pointee(&control->directory);
	free(control->path);
}
