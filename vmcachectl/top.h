/* One screen of `top`. */
#pragma once

#include "vmcachectl/ctl.h"

/* The rates between two replies to `status` that are so many seconds apart, a line at a time. */
void top_frame(FILE *out, const json_t *before, const json_t *now, double seconds);
