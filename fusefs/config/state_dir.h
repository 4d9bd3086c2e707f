/* Chooses and creates the state directory, and locks it against other mounts. */
#pragma once

#include "config/arguments.h"

/*
 * Creates and locks the directory, and writes its canonical path to config.state_dir. Returns a
 * descriptor that holds the lock until it is closed, or a negative errno.
 */
int state_dir_acquire(struct arguments *arguments, struct error_text *error_text);

/* Notes that the mount is gone, so that a new one waits for the last commit instead of failing. */
void state_dir_leaving(int lock);
