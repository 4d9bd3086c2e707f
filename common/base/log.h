/*
 * Logging and error texts. Messages are one line each, and go to standard error, or to syslog once
 * the program is in the background.
 */
#pragma once

#include "common/base/util.h"

enum log_level {
	LEVEL_ERROR,
	LEVEL_WARNING,
	LEVEL_INFO,
	LEVEL_DEBUG,
};

void log_set_level(enum log_level level);
void log_to_syslog(void);

/* Control characters and invalid UTF-8 are escaped, so names may be passed as they are. */
void log_line(enum log_level level, const char *format, ...) PRINTF_LIKE(2, 3);

#define log_error(...) log_line(LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_line(LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_line(LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_line(LEVEL_DEBUG, __VA_ARGS__)

/* Logs a warning only the first time that the process reaches this call site. */
#define log_once(...)                                       \
	do {                                                \
		static atomic_flag said = ATOMIC_FLAG_INIT; \
		if (!atomic_flag_test_and_set(&said))       \
			log_warning(__VA_ARGS__);           \
	} while (0)

/* The explanation of a failure, for a caller that decides whether to log, print or send it. */
struct error_text {
	char text[1024];
};

/* Fills in `error_text` and returns `error`. */
int error_text_set(struct error_text *error_text, int error, const char *format, ...)
	PRINTF_LIKE(3, 4);
