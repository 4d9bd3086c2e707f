/* Finds the credentials and the umask of a request's caller. */
#include "fs/caller.h"

#include <sched.h>

#include "image/backing.h"

void caller_setup(void)
{
	credentials_setup();
	umask(0);
}

struct credentials caller_credentials(fuse_req_t request)
{
	return credentials_of(fuse_req_ctx(request)->uid, fuse_req_ctx(request)->gid);
}

struct credentials caller_limits(fuse_req_t request, int fd)
{
	struct credentials caller = caller_credentials(request);

	return caller.uid && backing_traits(fd).reserves_blocks ? caller
								: (struct credentials){ 0 };
}

mode_t caller_apply_umask(fuse_req_t request, mode_t mode)
{
	static _Thread_local bool own_umask;
	mode_t mask = fuse_req_ctx(request)->umask;

	/*
	 * Only the backing filesystem knows whether a default ACL overrides the umask, so we let it
	 * apply the umask. Threads share one umask unless they unshare CLONE_FS.
	 */
	own_umask = own_umask || !unshare(CLONE_FS);
	if (!own_umask)
		return mode & ~mask;
	umask(mask);
	return mode;
}
