/* One screen of `top`. */
#pragma once

#include "vmcachectl/ctl.h"

/* Writes the rates between two replies to `status` that are `seconds` apart, as lines of text. */
void top_frame(FILE *out, const json_t *before, const json_t *now, double seconds);
