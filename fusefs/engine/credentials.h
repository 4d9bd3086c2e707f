/*
 * Lets one thread act on storage as another user, by switching its filesystem user and group IDs.
 *
 * The IDs decide who owns a new file, and whether a write may take the blocks that ext4 reserves
 * for root. They do not restrict access: the kernel has already checked the caller's permission,
 * with supplementary groups that FUSE does not tell us, so the thread keeps its capabilities.
 */
#pragma once

#include "common/base/util.h"

/* All zeros stand for the daemon's own IDs, and cost nothing to switch to. */
struct credentials {
	uid_t uid;
	gid_t gid;
};

/* Call before threads are started, and while the process still has all of its capabilities. */
void credentials_setup(void);

/* Returns these IDs if the daemon is root and so can take them, and otherwise its own. */
struct credentials credentials_of(uid_t uid, gid_t gid);

static inline bool credentials_equal(struct credentials one, struct credentials other)
{
	return one.uid == other.uid && one.gid == other.gid;
}

/* Neither changes errno. A task must not wait in between, since other tasks share its thread. */
struct credentials credentials_enter(struct credentials credentials);
void credentials_leave(const struct credentials *entered);

#define WITH_CREDENTIALS(wanted)   \
	CLEANUP(credentials_leave) \
	struct credentials JOIN(entered, __LINE__) = credentials_enter(wanted)
