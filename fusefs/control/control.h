/* The control socket, for the mount's owner and root. docs/control.md has the protocol. */
#pragma once

#include "common/mounts.h"
#include "config.h"
#include "image/image.h"

/* What the commands act on. All of it is borrowed until control_stop(). */
struct control_target {
	const char *image_dir, *mount_point;
	int root;
	struct config *config; /* from here on, only the control socket touches it */
	struct store *store;
	struct cache *cache;
	struct guest_set *guests;
	struct peers *peers;
	struct image_set *images;
};

struct control;

int control_start(const struct control_target *target, const struct mount_entry *mount,
		  struct control **result, struct problem *problem);

/* Ends the commands in progress. */
void control_stop(struct control *control);
