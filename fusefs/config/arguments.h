/* The command line of vmcachefs, as a user types it or as mount(8) passes it. */
#pragma once

#include "config/config.h"

struct arguments {
	bool foreground, only_check;
	char image_dir[PATH_MAX], mount_point[PATH_MAX]; /* canonical */
	char *fuse_options;				 /* for libfuse; the caller frees it */
	struct config config;
};

/*
 * Parses the command line and the config file. Returns 0, a negative errno, or 1 if only the help
 * or the version was asked for, which has then been printed.
 */
int arguments_parse(int argc, char **argv, struct arguments *arguments,
		    struct error_text *error_text);
