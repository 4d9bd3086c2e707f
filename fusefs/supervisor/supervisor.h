/* The process that holds the mount while workers come and go. docs/design/recovery.md has the design. */
#pragma once

#include "config/arguments.h"

/* Mounts, and returns when the mount is gone. `ready` is for daemon_ready(). */
int supervise(struct arguments *arguments, int ready, struct error_text *error_text);
