/* The control socket, for the mount's owner and root. docs/reference/control.md has the protocol. */
#pragma once

#include "config/config.h"
#include "image/image.h"

/* What the commands act on. All of it is borrowed until control_stop(). */
struct control_target {
	const char *image_dir, *mount_point;
	int root;
	struct config *config; /* from here on, only the control socket touches it */
	bool passing; /* the settings are not in effect, and everything bypasses the cache */
	struct store *store;
	struct cache *cache;
	struct guest_set *guests;
	struct peers *peers;
	struct image_set *images;
};

struct control;

/* Puts settings into effect, but for those that count only at the start. */
void control_configure(const struct control_target *target, const struct config *config);

/* Takes over the listening socket. */
int control_start(const struct control_target *target, int listener, struct control **result);

/* Turns clients away, who ask again, and ends the commands in progress. False if one is stuck. */
bool control_pause(struct control *control, nanoseconds timeout);
void control_resume(struct control *control);

/* Waits for the commands in progress to end. */
void control_stop(struct control *control);
