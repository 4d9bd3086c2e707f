/* What the benchmark's FUSE servers share, so that each gets the requests that vmcachefs gets. */
#pragma once

#include <err.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <linux/fuse.h>

#include "common/base/util.h"

/* These are the limits that vmcachefs agrees with the kernel. */
#define MAX_BACKGROUND 4096
#define MAX_REQUEST_BYTES MIB

#ifndef FOPEN_PARALLEL_DIRECT_WRITES
#define FOPEN_PARALLEL_DIRECT_WRITES (1 << 6)
#endif

static inline void on_init(void *context, struct fuse_conn_info *connection)
{
	(void)context;
	connection->want &=
		~(FUSE_CAP_SPLICE_READ | FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_ATOMIC_O_TRUNC);
	connection->max_write = MAX_REQUEST_BYTES;
	connection->max_background = MAX_BACKGROUND;
	connection->congestion_threshold = MAX_BACKGROUND;
}

/*
 * Without the second flag, the kernel sends a file's synchronous writes one at a time.
 * fuse_reply_open() cannot set it before libfuse 3.15, so the reply is built here.
 */
static inline void on_open(fuse_req_t request, fuse_ino_t node, struct fuse_file_info *info)
{
	struct fuse_open_out reply = {
		.open_flags = FOPEN_DIRECT_IO | FOPEN_PARALLEL_DIRECT_WRITES,
	};

	(void)node, (void)info;
	fuse_reply_buf(request, (const char *)&reply, sizeof(reply));
}

/* Adds init and open to the caller's operations, and mounts them. Exits on failure. */
static inline struct fuse_session *mount_server(const char *point,
						struct fuse_lowlevel_ops operations)
{
	char *argv[] = { program_invocation_short_name, NULL };
	CLEANUP(fuse_opt_free_args) struct fuse_args arguments = FUSE_ARGS_INIT(1, argv);
	struct fuse_session *session;

	operations.init = on_init;
	operations.open = on_open;
	session = fuse_session_new(&arguments, &operations, sizeof(operations), NULL);
	if (!session || fuse_session_mount(session, point))
		errx(1, "%s: cannot mount", point);
	return session;
}

/* For a server with an event loop of its own. Returns the descriptor to poll for requests. */
static inline int make_nonblocking(struct fuse_session *session)
{
	int device = fuse_session_fd(session);

	if (fcntl(device, F_SETFL, O_NONBLOCK))
		err(1, "/dev/fuse");
	return device;
}

/* Calls the operation for the next request. Returns false if no request was waiting. */
static inline bool dispatch_request(struct fuse_session *session)
{
	static struct fuse_buf buffer;
	int length = fuse_session_receive_buf(session, &buffer);

	if (length > 0)
		fuse_session_process_buf(session, &buffer);
	else if (length < 0 && length != -EAGAIN && length != -EINTR)
		errx(1, "cannot receive a request");
	return length > 0;
}
