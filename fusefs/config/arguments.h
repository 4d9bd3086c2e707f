/* The command line, as typed or as mount(8) passes it. */
#pragma once

#include "config/config.h"

struct arguments {
	bool foreground;
	char image_dir[PATH_MAX], mount_point[PATH_MAX]; /* canonical */
	char *fuse_options;				 /* the caller frees it */
	struct config config;
};

/* Returns 1 if the command line asked only for help or the version, which has been printed. */
int arguments_parse(int count, char **words, struct arguments *arguments,
		    struct error_text *error_text);
