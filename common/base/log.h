/* One-line messages, to standard error or, once in the background, to syslog. */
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

/* A warning that this call site gives once in the life of the process. */
#define log_once(...)                                       \
	do {                                                \
		static atomic_flag said = ATOMIC_FLAG_INIT; \
		if (!atomic_flag_test_and_set(&said))       \
			log_warning(__VA_ARGS__);           \
	} while (0)

/* Why something was refused, for a caller who decides where to say it. */
struct error_text {
	char text[1024];
};

/* Fills in `error_text` and returns `error`. */
int error_text_set(struct error_text *error_text, int error, const char *format, ...)
	PRINTF_LIKE(3, 4);
