/* The structures and macros that the request handlers of fs/ share. */
#pragma once

#include <fuse_lowlevel.h>

#include "fs/fs.h"
#include "fs/handles.h"
#include "fs/nodes.h"

struct fs {
	struct fuse_session *session;
	struct image_set *images;
	struct guest_set *guests;
	struct nodes nodes;
	struct handles handles;
	struct lock_waiters *waiters;
	struct size_poller *poller;
	struct loop *loop;
	bool no_atime; /* the mount option */
	/* The thread that runs handles_reattach() once, and whether it has finished. */
	pthread_t reattacher;
	atomic_bool reattached;
};

static inline struct fs *fs_of(fuse_req_t request)
{
	return fuse_req_userdata(request);
}

/* Replies with 0 or a negative errno. */
static inline void reply_status(fuse_req_t request, int error)
{
	/* The kernel takes ENOSYS to mean "never send this again", even for fsync. */
	fuse_reply_err(request, error == -ENOSYS ? EOPNOTSUPP : -error);
}

/*
 * Declares the request's handle, and holds a reference to it until the scope ends. On failure it
 * replies with the error and returns from the calling function.
 */
#define WITH_HANDLE(name, request, info)                                          \
	CLEANUP(handle_put)                                                       \
	struct handle *(name) = handle_use(&fs_of(request)->handles, (info)->fh); \
	if (!(name))                                                              \
	return reply_status(request, -errno)

/*
 * Declares the request's context. Put it first in a handler, so that its cleanup runs last:
 * request_end() may wait for a guest's memory, and should hold nothing else meanwhile.
 */
#define WITH_REQUEST_CONTEXT(name, request)                \
	CLEANUP(request_end) struct request_context(name); \
	request_begin(fs_of(request)->guests, fuse_req_ctx(request)->pid, &(name))

/* Declares a descriptor from node_resolve(), or its negative errno, until the scope ends. */
#define WITH_NODE(name, request, id) AUTO_CLOSE int name = node_resolve(&fs_of(request)->nodes, id)

/* Each of these fills in the handlers that one source file implements. */
void add_name_operations(struct fuse_lowlevel_ops *operations);
void add_attribute_operations(struct fuse_lowlevel_ops *operations);
void add_directory_operations(struct fuse_lowlevel_ops *operations);
void add_open_operations(struct fuse_lowlevel_ops *operations);
void add_file_operations(struct fuse_lowlevel_ops *operations);
void add_file_flag_operations(struct fuse_lowlevel_ops *operations);
void add_lock_operations(struct fuse_lowlevel_ops *operations);
