/* Writes log lines to standard error, the journal or syslog, and formats error texts. */
#include "common/base/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <syslog.h>

#include "common/base/text.h"

static _Atomic enum log_level threshold = LEVEL_INFO;
static atomic_bool use_syslog;

/*
 * Returns whether standard error goes to the systemd journal, which adds the program's name itself
 * and reads a priority from the start of each line.
 */
static bool logs_to_journal(void)
{
	const char *stream = getenv("JOURNAL_STREAM");
	struct stat status;
	char *rest;

	return stream && !fstat(STDERR_FILENO, &status) &&
	       strtoull(stream, &rest, 10) == status.st_dev && *rest == ':' &&
	       strtoull(rest + 1, NULL, 10) == status.st_ino;
}

void log_set_level(enum log_level level)
{
	threshold = level;
}

void log_to_syslog(void)
{
	openlog(program_invocation_short_name, LOG_PID, LOG_DAEMON);
	use_syslog = true;
}

void log_line(enum log_level level, const char *format, ...)
{
	static const int priorities[] = { LOG_ERR, LOG_WARNING, LOG_INFO, LOG_DEBUG };
	AUTO_FREE char *raw = NULL, *line = NULL;
	va_list arguments;

	if (level > threshold)
		return;
	va_start(arguments, format);
	raw = must_vformat(format, arguments);
	va_end(arguments);
	line = text_printable(raw);
	if (use_syslog)
		syslog(priorities[level], "%s", line);
	else if (logs_to_journal())
		fprintf(stderr, "<%d>%s\n", priorities[level], line);
	else
		fprintf(stderr, "%s: %s\n", program_invocation_short_name, line);
}

/* A text that is too long loses its middle, because its end gives the cause. */
int error_text_set(struct error_text *error_text, int error, const char *format, ...)
{
	const int half = sizeof(error_text->text) / 2 - 4;
	AUTO_FREE char *text = NULL;
	va_list arguments;
	int length;

	va_start(arguments, format);
	text = must_vformat(format, arguments);
	va_end(arguments);
	length = (int)strlen(text);
	if (length < (int)sizeof(error_text->text))
		snprintf(error_text->text, sizeof(error_text->text), "%s", text);
	else
		snprintf(error_text->text, sizeof(error_text->text), "%.*s[...]%.*s", half, text,
			 half, text + length - half);
	return error;
}
