/*
 * The FUSE filesystem. It mirrors the image directory: names, attributes and locks are passed
 * through to the backing files, and file data goes through image/.
 */
#pragma once

#include "common/base/log.h"
#include "fs/handshake.h"
#include "image/image.h"

struct fs;

/* Call this first, while the process still has all of its capabilities and only one thread. */
void fs_prepare_process(void);

/*
 * Takes over the mount from the fd store, with any nodes, handles and locks that the previous
 * worker left there. Borrows its arguments until fs_destroy().
 */
int fs_open(int root, const char *image_dir, enum shared_mappings mappings,
	    struct image_set *images, struct guest_set *guests, struct fs **result);

/* Serves requests on threads of its own. One of them calls `ended` once the mount is gone. */
int fs_start(struct fs *fs, void (*ended)(void));

/*
 * Stops taking requests, and returns true once none is in progress. If that times out, it resumes
 * serving and returns false.
 */
bool fs_drain(struct fs *fs, nanoseconds timeout);

/*
 * Call it after `ended` or a successful drain. If the fd store is frozen, files stay open and
 * locked for the next worker.
 */
void fs_destroy(struct fs *fs);
