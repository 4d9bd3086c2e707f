/* Settings declared in a table, which drives -o, the config file, get, set and --help. */
#pragma once

#include <limits.h>
#include <stdio.h>

#include "common/log.h"

enum setting_type {
	SETTING_SIZE,	 /* uint64_t */
	SETTING_MEMORY,	 /* uint64_t: a size, a percentage of memory_limit(), or SIZE_AUTO */
	SETTING_PERCENT, /* double, above 0 and up to 100 */
	SETTING_CHOICE,	 /* int, an index into `choices` */
	SETTING_PATH,	 /* char[PATH_MAX] */
};

#define SIZE_AUTO UINT64_MAX

struct setting {
	const char *name; /* NULL ends a table */
	enum setting_type type;
	bool live;		    /* can be changed while running */
	size_t offset;		    /* of the value, in the program's own structure */
	const char *initial;	    /* the default, as it would be typed */
	const char *const *choices; /* ends with NULL */
	const char *help;
};

void settings_defaults(const struct setting *table, void *values);

/* Letter case does not matter. Returns NULL, and the nearest right name in `problem`. */
const struct setting *settings_find(const struct setting *table, const char *name,
				    struct problem *problem);

/* Leaves `values` as they were on error. */
int setting_parse(const struct setting *setting, void *values, const char *text,
		  struct problem *problem);

/* The value as it would be typed; the caller frees it. */
char *setting_format(const struct setting *setting, const void *values);

void settings_print_help(const struct setting *table, FILE *out);

/* Reads KEY = VALUE lines. A problem names the file and the line. */
int settings_load(const struct setting *table, void *values, const char *path,
		  struct problem *problem);
