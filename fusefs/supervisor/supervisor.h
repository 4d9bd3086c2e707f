/*
 * The supervisor: the process that keeps the mount alive while workers crash or are upgraded.
 * docs/design/recovery.md has the design.
 */
#pragma once

#include "config/arguments.h"

/* Mounts, and returns when the mount is gone. `ready` comes from daemon_fork(), or is -1. */
int supervise(struct arguments *arguments, int ready, struct error_text *error_text);
