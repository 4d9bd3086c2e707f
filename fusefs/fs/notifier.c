/* Both sides of the notifier, which gets ranges of pages over a socket. See notifier.h. */
#include "fs/notifier.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <spawn.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "common/base/log.h"
#include "common/sys/daemon.h"

/* The notifier's only descriptors, besides the standard three. */
#define SOCKET_FD 3
#define DEVICE_FD 4

static int fuse_device;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; /* protects the next two */
static int notifier_socket = -1;
static pid_t notifier;

int notifier_main(void)
{
	struct {
		struct fuse_out_header header;
		struct fuse_notify_inval_inode_out body;
	} message = { .header = { .len = sizeof(message), .error = FUSE_NOTIFY_INVAL_INODE } };
	struct page_range range;

	prctl(PR_SET_NAME, "vmcachefs-pages");
	daemon_drop_capabilities(0);
	while (recv(SOCKET_FD, &range, sizeof(range), 0) == sizeof(range)) {
		message.body =
			(struct fuse_notify_inval_inode_out){ range.node, (int64_t)range.offset,
							      (int64_t)range.length };
		/* ENOENT means that the kernel has dropped the whole inode already. */
		if (write(DEVICE_FD, &message, sizeof(message)) < 0 && errno != ENOENT)
			return EXIT_FAILURE;
	}
	return EXIT_SUCCESS;
}

static int spawn(int socket, int device)
{
	char *argv[] = { "vmcachefs", NOTIFIER_ARGUMENT, NULL };
	posix_spawn_file_actions_t actions;
	int error;

	/* Neither can be overwritten by the first move: the worker's link has that number. */
	posix_spawn_file_actions_init(&actions);
	posix_spawn_file_actions_adddup2(&actions, socket, SOCKET_FD);
	posix_spawn_file_actions_adddup2(&actions, device, DEVICE_FD);
	posix_spawn_file_actions_addclosefrom_np(&actions, DEVICE_FD + 1);
	error = -posix_spawn(&notifier, "/proc/self/exe", &actions, NULL, argv, environ);
	posix_spawn_file_actions_destroy(&actions);
	return error;
}

static void start(int device)
{
	int ends[2] = { -1, -1 };
	int error = checked(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends))
			    ?: spawn(ends[1], device);

	close_pointee(&ends[1]);
	if (!error) {
		notifier_socket = ends[0];
		return;
	}
	close_pointee(&ends[0]);
	log_once("cannot start the notifier: %s; until it starts, mappings and sendfile() miss "
		 "changes behind the mount",
		 strerror(-error));
}

void notifier_init(int device)
{
	fuse_device = device;
}

bool notifier_drop_pages(struct page_range range)
{
	WITH_LOCK(&lock);

	if (notifier_socket < 0)
		start(fuse_device);
	if (notifier_socket < 0)
		return false;
	if (send(notifier_socket, &range, sizeof(range), MSG_DONTWAIT | MSG_NOSIGNAL) > 0)
		return true;
	if (errno == EPIPE || errno == ECONNRESET) {
		close(take_fd(&notifier_socket));
		waitpid(notifier, NULL, 0);
	}
	return false;
}

void notifier_stop(void)
{
	close_pointee(&notifier_socket);
}
