/*
 * The reply to OPEN and CREATE. It is put together here because libfuse before 3.14.1 has no field
 * for parallel direct writes, without which the kernel runs a file's synchronous writes one at a
 * time. Linux before 6.2 ignores the flag.
 */
#pragma once

#include <fuse_lowlevel.h>

#include "fs/handles.h"

/*
 * `created` is NULL for OPEN. This fails if the request has been interrupted. The kernel will then
 * never send RELEASE, so the caller must release the handle.
 */
int reply_opened(fuse_req_t request, const struct fuse_entry_param *created, handle_id handle);
