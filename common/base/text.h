/*
 * Converts names, sizes and times to and from the text that people read and type. The caller frees
 * every string that is returned by pointer.
 */
#pragma once

#include "common/base/log.h"

/* Replaces control characters and invalid UTF-8 by \xNN, so that any name is one line of text. */
char *text_printable(const char *bytes);

/* The same for JSON, which escapes control characters itself: only invalid UTF-8 is replaced. */
char *text_valid_utf8(const char *bytes);

/*
 * Blanks are spaces and tabs, and also the no-break, thin and zero-width spaces that come with text
 * pasted from a web page. These return the bytes of blanks at the start, and at the end, of a text.
 */
size_t text_leading_blanks(const char *text);
size_t text_trailing_blanks(const char *text, size_t length);

/* Returns a copy without the surrounding blanks, and then without one pair of enclosing quotes. */
char *text_trimmed(const char *text);

/* Hexadecimal carries any name through JSON unchanged. Decoding returns NULL for malformed text. */
char *text_to_hex(const char *bytes);
char *text_from_hex(const char *hex);

/* Parses a size such as 4096, 4G, 4g, 4GB, 4GiB or 1.5G. Units are powers of 1024. */
int size_parse(const char *text, uint64_t *size, struct error_text *error_text);

struct size_text {
	char text[24];
};
struct size_text size_rounded(uint64_t size);	 /* "1.5 GiB" */
struct size_text size_exact(uint64_t size);	 /* "1536M", which size_parse() accepts */
struct size_text time_rounded(nanoseconds time); /* "1.5ms", or "-" for 0 */

/* Returns the edit (Levenshtein) distance between two words, ignoring letter case. */
size_t text_distance(const char *left, const char *right);

/* Returns whether `text` is a decimal number, of digits only, that is at most `max`. */
bool text_is_number(const char *text, unsigned long max);
