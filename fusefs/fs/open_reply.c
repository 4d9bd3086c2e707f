/* Builds the reply to OPEN and CREATE in the kernel's own format. open_reply.h says why. */
#include "fs/open_reply.h"

#include <linux/fuse.h>

#ifndef FOPEN_PARALLEL_DIRECT_WRITES
#define FOPEN_PARALLEL_DIRECT_WRITES (1 << 6)
#endif

static struct fuse_attr kernel_attributes(const struct stat *status)
{
	return (struct fuse_attr){
		.ino = status->st_ino,
		.size = status->st_size,
		.blocks = status->st_blocks,
		.atime = status->st_atim.tv_sec,
		.mtime = status->st_mtim.tv_sec,
		.ctime = status->st_ctim.tv_sec,
		.atimensec = status->st_atim.tv_nsec,
		.mtimensec = status->st_mtim.tv_nsec,
		.ctimensec = status->st_ctim.tv_nsec,
		.mode = status->st_mode,
		.nlink = status->st_nlink,
		.uid = status->st_uid,
		.gid = status->st_gid,
		.blksize = status->st_blksize,
	};
}

int reply_opened(fuse_req_t request, const struct fuse_entry_param *created, handle_id handle)
{
	struct {
		struct fuse_entry_out entry; /* with no timeouts: the kernel caches nothing */
		struct fuse_open_out open;
	} reply = { .open = { .fh = handle,
			      .open_flags = FOPEN_DIRECT_IO | FOPEN_PARALLEL_DIRECT_WRITES } };

	if (!created)
		return fuse_reply_buf(request, (const char *)&reply.open, sizeof(reply.open));
	reply.entry.nodeid = created->ino;
	reply.entry.attr = kernel_attributes(&created->attr);
	return fuse_reply_buf(request, (const char *)&reply, sizeof(reply));
}
