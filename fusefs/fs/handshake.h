/*
 * The answer to FUSE_INIT, which fixes what the kernel may do for as long as the mount lasts.
 *
 * We write it ourselves, since libfuse 3.14 cannot ask for shared mappings, and so that it does not
 * vary with libfuse's defaults. Only a mount's first worker answers. A mount that an earlier
 * release started therefore keeps that release's answer through every upgrade.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* The values of the setting shared_mappings. */
enum shared_mappings {
	MAPPINGS_AUTO,
	MAPPINGS_YES,
	MAPPINGS_NO,
};

/*
 * Answers `request` on the device if this is the first worker, and otherwise recalls the first
 * worker's answer from the fd store.
 */
int handshake_settle(int device, const void *request, size_t length, enum shared_mappings mappings);

bool handshake_allows_shared_mappings(void);

/* Returns the names of the features that only a new mount would have, up to a NULL. */
const char *const *handshake_missing_features(void);
