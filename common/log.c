#include "common/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <syslog.h>

#include "common/text.h"

static _Atomic enum log_level threshold = LEVEL_INFO;
static atomic_bool use_syslog;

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
	AUTO_FREE char *line = NULL;
	va_list arguments;
	char raw[8192];

	if (level > threshold)
		return;
	va_start(arguments, format);
	vsnprintf(raw, sizeof(raw), format, arguments);
	va_end(arguments);
	line = text_printable(raw);
	if (use_syslog)
		syslog(priorities[level], "%s", line);
	else
		fprintf(stderr, "%s: %s\n", program_invocation_short_name, line);
}

int problem_set(struct problem *problem, int error, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	vsnprintf(problem->text, sizeof(problem->text), format, arguments);
	va_end(arguments);
	return error;
}
