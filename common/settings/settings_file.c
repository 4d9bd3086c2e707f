/*
 * Reads the config file. inih splits each line into a key and a value; this file adds line numbers,
 * quoting and stricter checks.
 */
#include <ini.h>
#include <string.h>

#include "common/base/text.h"
#include "common/settings/settings.h"

enum {
	LONGEST_LINE = 8192
};

struct loader {
	const struct setting *table;
	void *values;
	FILE *file;
	int line;
	uint64_t seen; /* a bit for each row of the table that the file has set */
	bool failed;
	struct error_text cause;
};

static char *stop_reading(struct loader *loader, const char *cause)
{
	loader->failed = true;
	error_text_set(&loader->cause, 0, "%s", cause);
	return NULL;
}

/* Removes a comment, which begins with # or ; at the start or after a blank, outside quotes. */
static void cut_comment(char *line)
{
	char *value = strchr(line, '=');

	if (value)
		value += 1 + text_leading_blanks(value + 1);
	for (char *at = line; *at; at++) {
		if (at == value && (*at == '"' || *at == '\'') && strchr(at + 1, *at)) {
			at = strchr(at + 1, *at);
		} else if (strchr("#;", *at) &&
			   (at == line || text_trailing_blanks(line, at - line))) {
			*at = '\0';
			return;
		}
	}
}

/*
 * inih knows only ASCII blanks, so this replaces the others at both ends of the line and before the
 * value. That includes a byte order mark. Those inside a value may be part of a file's name.
 */
static void make_blanks_plain(char *line)
{
	char *equals = strchr(line, '=');

	line[strlen(line) - text_trailing_blanks(line, strlen(line))] = '\0';
	memset(line, ' ', text_leading_blanks(line));
	if (equals)
		memset(equals + 1, ' ', text_leading_blanks(equals + 1));
}

/*
 * The line reader for inih. Unlike fgets(), it rejects a line that is too long rather than
 * splitting it, and it also accepts CR LF or CR as the end of a line.
 */
static char *read_line(char *line, int size, void *context)
{
	struct loader *loader = context;
	int length = 0, byte;

	if (loader->failed)
		return NULL;
	loader->line++;
	while ((byte = getc(loader->file)) != EOF && byte != '\n' && byte != '\r') {
		if (!byte)
			return stop_reading(loader, "a NUL byte; save the file as UTF-8");
		if (length == size - 2)
			return stop_reading(loader, "the line is too long");
		line[length++] = (char)byte;
	}
	if (ferror(loader->file))
		return stop_reading(loader, strerror(errno));
	if (byte == EOF && !length)
		return NULL;
	if (byte == '\r' && (byte = getc(loader->file)) != '\n')
		ungetc(byte, loader->file);
	line[length] = '\0';
	cut_comment(line);
	make_blanks_plain(line);
	if (line[text_leading_blanks(line)] == '[')
		return stop_reading(loader, "this file has no sections; write KEY = VALUE");
	return line;
}

static int apply(struct loader *loader, const char *name, const char *text)
{
	const struct setting *setting = settings_find(loader->table, name, &loader->cause);
	AUTO_FREE char *value = text_trimmed(text);
	size_t length = strlen(text);
	uint64_t bit;

	if (!setting)
		return -EINVAL;
	bit = (uint64_t)1 << (setting - loader->table);
	if (loader->seen & bit && setting->type != SETTING_LIST)
		return error_text_set(&loader->cause, -EINVAL, "%s is set twice; keep one", name);
	loader->seen |= bit;
	if (!strcmp(setting->name, "config"))
		return error_text_set(&loader->cause, -EINVAL, "config can only be given with -o");
	if ((*text == '"' || *text == '\'') && (length < 2 || text[length - 1] != *text))
		return error_text_set(&loader->cause, -EINVAL, "%s: no closing quote", name);
	if (setting->type == SETTING_PATH && *value && *value != '/')
		return error_text_set(&loader->cause, -EINVAL, "%s=%s: use an absolute path", name,
				      value);
	return setting_parse(setting, loader->values, value, &loader->cause);
}

static int on_pair(void *context, const char *section, const char *name, const char *value)
{
	struct loader *loader = context;

	(void)section;
	loader->failed = apply(loader, name, value) != 0;
	return !loader->failed;
}

int settings_load(const struct setting *table, void *values, const char *path,
		  struct error_text *error_text)
{
	struct loader loader = { .table = table, .values = values, .file = fopen(path, "re") };
	int bad_line;

	if (!loader.file)
		return error_text_set(error_text, -errno, "config file %s: %s", path,
				      strerror(errno));
	ini_allow_multiline = false;
	ini_allow_inline_comments = false;
	ini_stop_on_first_error = true;
	ini_use_stack = true;
	ini_max_line = LONGEST_LINE;
	bad_line = ini_parse_stream(read_line, &loader, on_pair, &loader);
	fclose(loader.file);
	if (!bad_line && !loader.failed)
		return 0;
	return error_text_set(error_text, -EINVAL, "%s:%d: %s", path, loader.line,
			      loader.failed ? loader.cause.text : "expected KEY = VALUE");
}
