/* The state directory: chosen, created, and held against other mounts. */
#pragma once

#include "config/arguments.h"

/* Makes config.state_dir absolute. Returns a descriptor that holds the directory until closed. */
int state_dir_acquire(struct arguments *arguments, struct error_text *error_text);

/* Says that the mount is gone, so that a new one waits for our last commit instead of failing. */
void state_dir_leaving(int lock);
