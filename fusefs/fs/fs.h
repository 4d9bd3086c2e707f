/* The FUSE filesystem: a passthrough of the image directory whose file data goes through image/. */
#pragma once

#include "common/log.h"
#include "image/image.h"

struct fs;

/* `options` are libfuse's mount options. Borrows its first three arguments until fs_destroy(). */
int fs_mount(int root, struct image_set *images, struct guest_set *guests, const char *mount_point,
	     const char *options, struct fs **result, struct problem *problem);

/* Serves requests on threads of its own. One of them calls `ended` once the mount is gone. */
int fs_start(struct fs *fs, void (*ended)(void));

/* Call after `ended`, or instead of fs_start(). Unmounts, and closes what is still open. */
void fs_destroy(struct fs *fs);
