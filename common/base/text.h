/* Names and sizes as people read and type them. Returned strings are the caller's to free. */
#pragma once

#include "common/base/log.h"

/* Replaces control characters and invalid UTF-8 by \xNN, so that any name is one line of text. */
char *text_printable(const char *bytes);

/* The same for JSON, which escapes control characters itself: only invalid UTF-8 is replaced. */
char *text_valid_utf8(const char *bytes);

/* Without the blanks around it, and then without a pair of quotes. */
char *text_trimmed(const char *text);

/* Hexadecimal, to carry any name through JSON unchanged. Decoding returns NULL if malformed. */
char *text_to_hex(const char *bytes);
char *text_from_hex(const char *hex);

/* Takes 4096, 4G, 4g, 4GB, 4GiB and 1.5G. Units are powers of 1024. */
int size_parse(const char *text, uint64_t *size, struct error_text *error_text);

struct size_text {
	char text[24];
};
struct size_text size_rounded(uint64_t size);	 /* "1.5 GiB" */
struct size_text size_exact(uint64_t size);	 /* "1536M", which size_parse() takes back */
struct size_text time_rounded(nanoseconds time); /* "1.5ms", or "-" for 0 */

/* The number of single-character edits between two words, whatever their letter case. */
size_t text_distance(const char *left, const char *right);

/* Whether it is all digits, and no more than `max`. */
bool text_is_number(const char *text, unsigned long max);
