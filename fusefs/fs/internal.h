/* What the files of fs/ share. */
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

/* The request's open file, referenced until the scope ends. Without one, it answers and returns. */
#define WITH_HANDLE(name, request, info)                                          \
	CLEANUP(handle_put)                                                       \
	struct handle *(name) = handle_use(&fs_of(request)->handles, (info)->fh); \
	if (!(name))                                                              \
	return reply_status(request, -errno)

/* Put it first, so that it ends last: it may then wait for a guest's memory. */
#define WITH_REQUEST_CONTEXT(name, request)                \
	CLEANUP(request_end) struct request_context(name); \
	request_begin(fs_of(request)->guests, fuse_req_ctx(request)->pid, &(name))

/* An O_PATH descriptor of a node, or a negative errno, until the scope ends. */
#define WITH_NODE(name, request, id) AUTO_CLOSE int name = node_resolve(&fs_of(request)->nodes, id)

/* Each file adds the requests that it answers. */
void add_name_operations(struct fuse_lowlevel_ops *operations);
void add_attribute_operations(struct fuse_lowlevel_ops *operations);
void add_directory_operations(struct fuse_lowlevel_ops *operations);
void add_file_operations(struct fuse_lowlevel_ops *operations);
void add_lock_operations(struct fuse_lowlevel_ops *operations);
