/* The FUSE filesystem: a passthrough of the image directory whose file data goes through image/. */
#pragma once

#include "common/base/log.h"
#include "image/image.h"

struct fs;

/* Call first, with all capabilities and no threads. */
void fs_prepare_process(void);

/* Takes up the mount where the vault has it. Borrows its first three arguments until fs_destroy().
 */
int fs_open(int root, struct image_set *images, struct guest_set *guests, struct fs **result);

/* Serves requests on threads of its own. One of them calls `ended` once the mount is gone. */
int fs_start(struct fs *fs, void (*ended)(void));

/* Returns true once no request is in progress, or will be. After `timeout` it goes on instead. */
bool fs_drain(struct fs *fs, nanoseconds timeout);

/* Call after `ended` or a drain. With the vault frozen, files stay open and locked for the next. */
void fs_destroy(struct fs *fs);
