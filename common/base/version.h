/* The release number of vmcachefs and its tools. */
#pragma once

#define VMCACHEFS_VERSION "0.1.0"
