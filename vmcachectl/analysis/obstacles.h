/* What keeps an image from sharing blocks with others. */
#pragma once

#include "common/sys/message.h"
#include "vmcachectl/analysis/disk.h"

/* An array of objects with a `kind`, a `detail` and a `remedy`. */
json_t *find_obstacles(struct disk *disk);
