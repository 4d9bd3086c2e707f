/* Finds what keeps an image from sharing blocks with others. */
#pragma once

#include "common/sys/message.h"
#include "vmcachectl/analysis/disk.h"

/* Returns a new array with an object for each obstacle: its `kind`, `detail` and `remedy`. */
json_t *find_obstacles(struct disk *disk);
