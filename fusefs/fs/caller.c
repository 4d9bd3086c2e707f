/* Switches one thread's filesystem IDs and umask to those of a request's caller. */
#include "fs/caller.h"

#include <linux/securebits.h>
#include <sched.h>
#include <sys/fsuid.h>
#include <sys/prctl.h>

#include "common/base/util.h"

void caller_setup(void)
{
	/*
	 * The kernel has checked the caller's permission, with groups that we are not told of. So
	 * we keep our capabilities when we take the caller's IDs.
	 */
	if (!geteuid())
		prctl(PR_SET_SECUREBITS, prctl(PR_GET_SECUREBITS) | SECBIT_NO_SETUID_FIXUP);
	umask(0);
}

struct caller caller_become(fuse_req_t request, mode_t mode)
{
	static _Thread_local bool own_umask;
	const struct fuse_ctx *context = fuse_req_ctx(request);
	struct caller caller = { !geteuid(), mode };

	/*
	 * Only the backing filesystem knows whether a default ACL overrides the umask, so we let it
	 * apply the umask. Threads share one umask unless they unshare CLONE_FS.
	 */
	own_umask = own_umask || !unshare(CLONE_FS);
	if (own_umask)
		umask(context->umask);
	else
		caller.mode &= ~context->umask;
	if (caller.switched) {
		setfsgid(context->gid);
		setfsuid(context->uid);
	}
	return caller;
}

void caller_leave(const struct caller *caller)
{
	if (caller->switched) {
		setfsuid(geteuid());
		setfsgid(getegid());
	}
}
