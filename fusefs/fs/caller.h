/* Acts on storage as the process that made the request: with its user, its group and its umask. */
#pragma once

#include <fuse_lowlevel.h>

#include "engine/credentials.h"

/* Call before the request threads are started, which inherit what it sets. */
void caller_setup(void);

struct credentials caller_credentials(fuse_req_t request);

/*
 * For a change of `fd`, or of a name in it, that may take space: the caller's credentials if the
 * filesystem reserves blocks for root, and otherwise the daemon's own.
 */
struct credentials caller_limits(fuse_req_t request, int fd);

/* Gives this thread the caller's umask until the next call. Returns the mode to create with. */
mode_t caller_apply_umask(fuse_req_t request, mode_t mode);
