/*
 * The worker's side of the control socket, which only the mount's owner and root may use.
 * docs/reference/control.md has the protocol.
 */
#pragma once

#include "config/config.h"
#include "image/image.h"

/* What the commands act on. All of it is borrowed until control_stop(). */
struct control_target {
	const char *image_dir, *mount_point;
	int root;	       /* a descriptor of the image directory */
	struct config *config; /* after control_start(), only commands may touch it */
	bool passing; /* pass-through mode: everything bypasses the cache, whatever the settings */
	struct store *store;
	struct cache *cache;
	struct tier *tier; /* NULL if there is none */
	struct guest_set *guests;
	struct peers *peers;
	struct image_set *images;
};

struct control;

/* Applies the settings that can change while mounted, except for the cache's size. */
void control_configure(const struct control_target *target, const struct config *config);

/* Starts serving clients, and takes ownership of the listening socket. */
int control_start(const struct control_target *target, int listener, struct control **result);

/*
 * Ends the commands in progress, and turns new clients away until control_resume(); they will ask
 * again. Returns false if a command has not ended within the timeout.
 */
bool control_pause(struct control *control, nanoseconds timeout);
void control_resume(struct control *control);

/* Ends the commands in progress, waits for them, and frees `control`. */
void control_stop(struct control *control);
