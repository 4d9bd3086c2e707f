/*
 * Table-driven settings.
 *
 * A program keeps its settings in one plain structure, and describes each field in one row of a
 * table of struct setting: its name, type, offset, default and help. That table drives -o, the
 * config file, `vmcachectl get` and `set`, --help, and the handover to a new worker. Parsing and
 * printing a new setting therefore need only a field and a row. Applying it is up to the program.
 *
 * Every value comes in as text through setting_parse(), even a default, and goes out as text
 * through setting_format(). So processes of different versions can exchange settings without
 * sharing a layout. Strings and lists are stored inline, so a plain assignment copies the structure
 * and nothing has to be freed.
 *
 * The price is that fields are reached by offset, so the compiler cannot check that a field has the
 * C type listed below for its row. A table may have at most 64 rows, since the config file's reader
 * keeps one bit for each.
 */
#pragma once

#include <limits.h>
#include <stdio.h>
#include <string.h>

#include "common/base/log.h"

enum setting_type {
	SETTING_SIZE,	  /* uint64_t */
	SETTING_MEMORY,	  /* uint64_t: a size, a share of memory_limit(), or SIZE_AUTO */
	SETTING_PERCENT,  /* double, above 0 and up to 100 */
	SETTING_CHOICE,	  /* int, an index into `choices` */
	SETTING_SWITCH,	  /* bool */
	SETTING_DURATION, /* nanoseconds, above 0 */
	SETTING_PATH,	  /* char[PATH_MAX] */
	SETTING_TEXT,	  /* char[PATH_MAX] */
	SETTING_LIST,	  /* struct text_list; each mention adds to it */
};

/* A list of distinct strings, each ended by a NUL. An empty string ends the list. */
struct text_list {
	char texts[64 * KIB];
};

#define FOR_EACH_TEXT(text, list) \
	for (const char *(text) = (list)->texts; *(text); (text) += strlen(text) + 1)

/* The value of "auto", which a SETTING_MEMORY accepts only if that is its default. */
#define SIZE_AUTO UINT64_MAX

struct setting {
	const char *name; /* NULL ends a table */
	enum setting_type type;
	bool live;		    /* can be changed while running */
	size_t offset;		    /* of the value, in the program's own structure */
	const char *initial;	    /* the default, as it would be typed */
	const char *const *choices; /* ends with NULL */
	/* What a value looks like, for --help; optional except for texts and lists. */
	const char *form;
	/* Optional. Validates the text before it is parsed, and returns nonzero to reject it. */
	int (*check)(const char *text, struct error_text *error_text);
	/* Optional, for a list: whether a new item replaces an earlier one. */
	bool (*supersedes)(const char *later, const char *earlier);
	const char *help;
};

/* Shorthand for the rows of a table whose values are in a `struct config`. */
#define SETTING(field, kind) \
	.name = #field, .type = (kind), .offset = offsetof(struct config, field)
#define CHOICES(...) .choices = ((const char *const[]){ __VA_ARGS__, NULL })
#define LOG_LEVEL_SETTING                                                                 \
	SETTING(log_level, SETTING_CHOICE), .live = true, .initial = "info",              \
					    CHOICES("error", "warning", "info", "debug"), \
					    .help = "how much to log"

/* Parses yes or no, on or off, true or false, or 1 or 0, in any letter case. */
int switch_parse(const char *text, bool *on, struct error_text *error_text);

/* Sets every value that has a default. Aborts if a default in the table does not parse. */
void settings_defaults(const struct setting *table, void *values);

/*
 * Looks a setting up by name, ignoring letter case. If there is none, returns NULL, and
 * `error_text` suggests a similar name.
 */
const struct setting *settings_find(const struct setting *table, const char *name,
				    struct error_text *error_text);

/* Parses `text` into the setting's field of `values`, which is unchanged on error. */
int setting_parse(const struct setting *setting, void *values, const char *text,
		  struct error_text *error_text);

/*
 * Returns the value as it would be typed, with a line for each item of a list. The caller frees it.
 */
char *setting_format(const struct setting *setting, const void *values);

void settings_print_help(const struct setting *table, FILE *out);

/*
 * Splits the next option off the argument of -o, in place, or returns NULL at its end. A comma in a
 * value must be escaped with a backslash or be inside double quotes.
 */
char *settings_next_option(char **list);

/* Applies one KEY=VALUE option. The text of `option` is modified. */
int settings_apply_option(const struct setting *table, void *values, char *option,
			  struct error_text *error_text);

/*
 * Makes every relative path absolute, since daemons leave their working directory. Does nothing if
 * `directory` is NULL.
 */
int settings_anchor(const struct setting *table, void *values, const char *directory,
		    struct error_text *error_text);

/* Reads a config file of KEY = VALUE lines. An error names the file and the line. */
int settings_load(const struct setting *table, void *values, const char *path,
		  struct error_text *error_text);

/*
 * Returns the settings that differ from their defaults, as KEY=VALUE strings that each end with a
 * NUL. The caller frees the result.
 */
char *settings_serialize(const struct setting *table, const void *values, size_t *length);

/* Sets the defaults, and applies the output of settings_serialize(). `values` must be zeroed. */
int settings_deserialize(const struct setting *table, void *values, const char *texts,
			 size_t length, struct error_text *error_text);
