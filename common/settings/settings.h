/* Settings declared in a table, which drives -o, the config file, get, set and --help. */
#pragma once

#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "common/base/log.h"

enum setting_type {
	SETTING_SIZE,	  /* uint64_t */
	SETTING_MEMORY,	  /* uint64_t: a size, a share of memory_limit(), or by default SIZE_AUTO */
	SETTING_PERCENT,  /* double, above 0 and up to 100 */
	SETTING_CHOICE,	  /* int, an index into `choices` */
	SETTING_SWITCH,	  /* bool */
	SETTING_DURATION, /* nanoseconds, above 0 */
	SETTING_PATH,	  /* char[PATH_MAX] */
	SETTING_TEXT,	  /* char[PATH_MAX] */
	SETTING_LIST,	  /* struct text_list; each mention adds to it */
};

/* Different texts, each ended by a NUL, and then an empty one. */
struct text_list {
	char texts[64 * KIB];
};

#define FOR_EACH_TEXT(text, list) \
	for (const char *(text) = (list)->texts; *(text); (text) += strlen(text) + 1)

#define SIZE_AUTO UINT64_MAX

struct setting {
	const char *name; /* NULL ends a table */
	enum setting_type type;
	bool live;		    /* can be changed while running */
	size_t offset;		    /* of the value, in the program's own structure */
	const char *initial;	    /* the default, as it would be typed */
	const char *const *choices; /* ends with NULL */
	const char *form;	    /* of a text, for --help */
	int (*check)(const char *text, struct error_text *error_text);
	bool (*supersedes)(const char *later, const char *earlier); /* in a list */
	const char *help;
};

/* For the rows of a table whose values are in a `struct config`. */
#define SETTING(field, kind) \
	.name = #field, .type = (kind), .offset = offsetof(struct config, field)
#define CHOICES(...) .choices = ((const char *const[]){ __VA_ARGS__, NULL })
#define LOG_LEVEL_SETTING                                                                 \
	SETTING(log_level, SETTING_CHOICE), .live = true, .initial = "info",              \
					    CHOICES("error", "warning", "info", "debug"), \
					    .help = "how much to log"

int switch_parse(const char *text, bool *on, struct error_text *error_text);

void settings_defaults(const struct setting *table, void *values);

/* Letter case does not matter. Returns NULL, and the nearest right name in `error_text`. */
const struct setting *settings_find(const struct setting *table, const char *name,
				    struct error_text *error_text);

/* Leaves `values` as they were on error. */
int setting_parse(const struct setting *setting, void *values, const char *text,
		  struct error_text *error_text);

/* The value as it would be typed, a list's on a line each; the caller frees it. */
char *setting_format(const struct setting *setting, const void *values);

void settings_print_help(const struct setting *table, FILE *out);

/* Cuts the next option off the list of -o. A comma in a value has a backslash, or is quoted. */
char *settings_next_option(char **list);

/* Takes one KEY=VALUE of that list, and changes it. */
int settings_apply_option(const struct setting *table, void *values, char *option,
			  struct error_text *error_text);

/* Makes every path absolute, since daemons leave their working directory, which may be NULL. */
int settings_anchor(const struct setting *table, void *values, const char *directory,
		    struct error_text *error_text);

/* Reads KEY = VALUE lines. A problem names the file and the line. */
int settings_load(const struct setting *table, void *values, const char *path,
		  struct error_text *error_text);

/* All that differs from the defaults, as KEY=VALUE texts that each end with a NUL; the caller frees
 * it. */
char *settings_serialize(const struct setting *table, const void *values, size_t *length);

/* Sets the defaults, and then those. `values` must be all zeros. */
int settings_deserialize(const struct setting *table, void *values, const char *texts,
			 size_t length, struct error_text *error_text);
